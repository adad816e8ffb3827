"""Damaged and foreign files, changed functions, and the release behind a fit."""

import gzip
import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.special
from helpers import fit, words
from numpy.testing import assert_allclose
from saved_cases import FOLDER

from bdar_sm import DARModel, load
from bdar_sm.models.results import unwrap

WHOLE = (FOLDER / "format3-ndarma-lean.pickle").read_bytes()


def reopened(results):
    return pickle.loads(pickle.dumps(results))


def test_damage_to_any_byte_is_refused_or_changes_nothing():
    stored, opened = pickle.dumps(load(io.BytesIO(WHOLE))), set()
    for place in range(len(WHOLE)):
        # Pickle's own instructions lie at both ends.
        near_end = min(place, len(WHOLE) - place) < 100
        for flip in [1 << bit for bit in range(8)] if near_end else [1]:
            damaged = bytearray(WHOLE)
            damaged[place] ^= flip
            try:
                results = load(io.BytesIO(damaged))
            except ValueError as error:
                assert "damaged" in str(error)  # noqa: PT017
            else:
                assert pickle.dumps(results) == stored
                opened.add(place)
    # Only the protocol's number and the length of pickle's frame carry no meaning.
    assert opened <= set(range(11))


def test_pickle_itself_checks_the_sum():
    damaged = WHOLE.replace(b"NDARMAModel", b"NDARMAMode1")
    with pytest.raises(ValueError, match="damaged"):
        pickle.loads(damaged)


def test_an_old_file_that_lacks_a_key_is_called_damaged():
    old = (FOLDER / "format2-plain.pickle").read_bytes()
    with pytest.raises(ValueError, match="damaged"):
        load(io.BytesIO(old.replace(b"cov_root", b"cov_rooo")))


@pytest.mark.parametrize(
    "content",
    [
        *(f"{chr(first)}ountry,year\n1,2.5\n".encode() for first in range(32, 127)),
        b"",
        b"cthis\ns\n.",
        b"Nr\xff\xff\xff\x7f.",
        b"\x8e" + b"\x7f" * 8,
        b"PK\x03\x04",
        WHOLE[:-1],
        gzip.compress(WHOLE, mtime=0),
        pickle.dumps({"format": 3}),
        pickle.dumps(pd.Series([1])),
    ],
    ids=lambda content: content[:2].hex(),
)
def test_a_foreign_file_gets_our_message_and_imports_nothing(content):
    with pytest.raises(ValueError, match=r"read_series\(\)"):
        load(io.BytesIO(content))
    assert "this" not in sys.modules


def test_files_that_are_open():
    with pytest.raises(ValueError, match="open as text"):
        load(io.StringIO("a,b"))
    with pytest.raises(TypeError, match="path or an open file, not bytes"):
        load(WHOLE)
    both = io.BytesIO(WHOLE + (FOLDER / "format2-plain.pickle").read_bytes())
    names = [type(load(both).model).__name__ for _ in range(2)]
    assert names == ["NDARMAModel", "BDAR1Model"]


def peak(quarter):
    return (quarter == 1) * 1.0


@pytest.mark.parametrize(
    "changed",
    [
        lambda quarter: (quarter == 4) * 1.0,
        lambda quarter: (quarter == 1) * -1.0,
        lambda quarter: ((quarter == 1) * 1.0).where(quarter < 4),
    ],
    ids=["row", "sign", "gap"],
)
def test_a_function_that_changed_since_saving_is_noticed(growth, monkeypatch, changed):
    data = growth[:196].assign(q=growth.index.quarter[:196])
    content = pickle.dumps(fit(DARModel.from_formula("gdp ~ peak(q)", data)))
    pickle.loads(content).forecast(1, exog={"q": 1})
    monkeypatch.setitem(globals(), "peak", changed)
    results = pickle.loads(content)
    for call in (lambda: results.forecast(1, exog={"q": 1}), results.get_margeff):
        with pytest.raises(ValueError, match="no longer gives"):
            call()


def test_so_is_one_in_a_file_of_format_2(monkeypatch):
    results = load(FOLDER / "faults" / "format2-function.pickle")  # of y ~ expit(x)
    results.forecast(1, exog={"x": 1.0})
    expit = scipy.special.expit
    monkeypatch.setattr(scipy.special, "expit", lambda values: -expit(values))
    with pytest.raises(ValueError, match="no longer gives"):
        reopened(results).forecast(1, exog={"x": 1.0})


@pytest.mark.parametrize("release", [1, 2, 3])
def test_a_fit_remembers_its_release_until_it_is_fitted_again(release):
    results = reopened(load(FOLDER / f"format{release}-plain.pickle"))
    assert unwrap(results).release == release
    assert unwrap(fit(results.model)).release == 3


def test_an_old_fit_whose_formula_overflowed_keeps_its_numbers_and_says_so():
    results = reopened(load(FOLDER / "faults" / "format2-int8.pickle"))
    age = np.arange(20, 80, dtype="int8")
    assert_allclose(results.model.exog[:, 0], age**2)
    assert_allclose(results.model.loglike(results.params), results.llf)
    for same in (results, fit(results.model)):
        assert "could overflow" in words(same)
    assert "may be wrong" not in words(
        load(FOLDER / "faults" / "format2-int8-safe.pickle")
    )


def test_the_results_own_load_refuses_a_foreign_file_too(growth_fit):
    with pytest.raises(ValueError, match=r"read_series\(\)"):
        growth_fit.load(io.BytesIO(b"country,year\n1,2\n"))
    file = io.BytesIO()
    growth_fit.save(file)
    assert growth_fit.load(io.BytesIO(file.getvalue())).llf == growth_fit.llf
