"""The undocumented parts of patsy that formulas rely on; these fail if one moves."""

from pathlib import Path

import numpy as np
import patsy
from numpy.testing import assert_allclose
from patsy.builtins import C, Sum, Treatment

import bdar_sm
from bdar_sm.data.formula import patsy_internals
from bdar_sm.data.formula.patsy_internals import FactorCode

DATA = {"x": np.array([1.0, 2.0, 6.0])}


def test_the_code_of_a_factor_can_be_read_evaluated_and_replaced():
    info = patsy.dmatrix("0 + abs(x)", DATA).design_info
    ((factor, about),) = info.factor_infos.items()
    code = FactorCode(factor, about.state)
    assert code.text == "abs(x)"
    code.define("shift", 10)
    assert code.evaluate("x.sum() + shift", DATA) == 19
    code.text = "x + shift"
    assert_allclose(patsy.build_design_matrices([info], DATA)[0][:, 0], [11, 12, 16])


def test_rewriting_reaches_the_training_of_a_stateful_transform():
    class Doubled(patsy.EvalFactor):
        def memorize_passes_needed(self, state, eval_env):
            passes = super().memorize_passes_needed(state, eval_env)
            FactorCode(self, state).rewrite(lambda code: code.replace("(x)", "(2 * x)"))
            return passes

    terms = patsy.ModelDesc([], [patsy.Term([Doubled("center(x)")])])
    assert_allclose(patsy.dmatrix(terms, DATA)[:, 0], [-4, -2, 6])


def test_the_arguments_of_c_can_be_recovered():
    values, contrast = ["a", "b"], Treatment("b")
    box = C(values, contrast, levels=["b", "a"])
    assert patsy_internals.is_boxed(box)
    assert patsy_internals.unboxed(box) == (values, contrast, ["b", "a"])
    assert patsy_internals.unboxed(values) == (values, None, None)


def test_a_contrast_tells_its_reference():
    assert patsy_internals.reference_level(Treatment("b")) == "b"
    assert patsy_internals.reference_level(Sum(1)) == 1
    assert patsy_internals.reference_level(Treatment()) is None


def test_no_other_module_uses_them():
    words = ['"eval_code"', '"memorize_code"', '"transforms"', '"contrast"', '"omit"']
    users = {
        path.name
        for path in (Path(bdar_sm.__file__).parent / "data").rglob("*.py")
        if any(word in path.read_text(encoding="utf-8") for word in words)
    }
    assert users == {"patsy_internals.py"}
