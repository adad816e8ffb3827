"""Formulas: their left side as columns, their right side as covariates."""

from __future__ import annotations

import importlib
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from bdar_sm.data.errors import listing

_KEEP_MISSING = patsy.NAAction(NA_types=[])


def _mentions(text: str, name: Any) -> bool:
    return re.search(rf"(?<![\w.]){re.escape(str(name))}(?!\w)", text) is not None


def caller_names(text: str, depth: int) -> dict[str, Any]:
    """Return what a formula's words mean `depth` frames above the caller."""
    namespace = patsy.EvalEnvironment.capture(depth + 1).namespace
    return {
        word: namespace[word] for word in re.findall(r"\w+", text) if word in namespace
    }


def responses(
    text: str, data: pd.DataFrame, names: Mapping[str, Any]
) -> tuple[pd.DataFrame, str]:
    """Return the columns on a formula's left, read as they are, and its right side."""
    left, tilde, right = text.partition("~")
    try:
        terms = patsy.ModelDesc.from_formula(f"{left} ~ 1").lhs_termlist
    except patsy.PatsyError as error:
        raise ValueError(
            f"Cannot read the left side of {text!r}. Write a name with spaces as Q('a "
            "name')."
        ) from error
    if not tilde or any(len(term.factors) != 1 for term in terms):
        raise ValueError(
            f"The formula {text!r} must look like 'a + b ~ x', or 'a + b ~ 1'."
        )
    columns = {}
    for term in terms:
        code = term.factors[0].code
        quoted = re.fullmatch(r"""(?:Q\(["'](.*)["']\)|C\((\w+)\))""", code)
        name = quoted[quoted.lastindex or 1] if quoted else code
        if name in data:
            columns[name] = data[name]
        elif quoted or code.isidentifier():
            raise ValueError(
                f"The formula names {name!r}, but the data have {listing(data, 12)}."
            )
        else:
            environment = patsy.EvalEnvironment([{"I": lambda z: z, **names}])
            columns[name] = environment.eval(code, inner_namespace=data)
    return pd.DataFrame(columns, index=data.index), right


@dataclass
class Formula:
    """A formula's right side, with what it takes to apply it to new data.

    patsy's own record cannot be saved, so it is rebuilt from the `training` columns.
    `names` holds the outside values that the formula uses, and `imports` says where
    to find those that were modules or functions when it was saved.
    """

    text: str
    training: pd.DataFrame
    names: dict[str, Any]
    imports: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def read(cls, text: str, data: pd.DataFrame, names: Mapping[str, Any]) -> Formula:
        """Return the formula with only the columns and names that it mentions."""
        text = text.rpartition("~")[2].strip()
        used = [column for column in data if _mentions(text, column)]
        outside = {
            n: v for n, v in names.items() if _mentions(text, n) and n not in data
        }
        return cls(text, data[used].reset_index(drop=True), outside)

    @cached_property
    def info(self) -> Any:
        """Patsy's record of the terms, levels and stateful transforms."""
        names = {"np": np, "pd": pd, **self.names}
        for name, (module, *attribute) in self.imports.items():
            found = sys.modules.get(module) or importlib.import_module(module)
            names[name] = getattr(found, attribute[0], None) if attribute else found
        return patsy.incr_dbuilder(
            self.text,
            lambda: iter([self.training.dropna()]),
            patsy.EvalEnvironment([names]),
            _KEEP_MISSING,
        )

    def evaluate(self, data: pd.DataFrame) -> pd.DataFrame:
        """Return the covariates without the constant; NaN where a column is missing."""
        if absent := [column for column in self.training if column not in data]:
            raise ValueError(
                f"exog lacks {listing(absent)}, which '~ {self.text}' needs."
            )
        given = data[list(self.training)].reset_index(drop=True)
        missing = given.isna()
        complete = ~missing.any(axis=1).to_numpy()
        try:
            info = self.info
            values = np.zeros((len(given), len(info.column_names)))
            if any(term.factors for term in info.terms):
                values[complete] = patsy.build_design_matrices(
                    [info], given[complete], _KEEP_MISSING
                )[0]
        except patsy.PatsyError as error:
            raise ValueError(
                f"Cannot evaluate '~ {self.text}': {error.message}"
            ) from error
        for term, place in info.term_name_slices.items():
            for column in given:
                if _mentions(term, column):
                    values[missing[column].to_numpy(), place] = np.nan
        table = pd.DataFrame(values, index=data.index, columns=info.column_names)
        return table.drop(columns="Intercept", errors="ignore")

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields, with modules and functions as things to import again."""
        values, imports = {}, dict(self.imports)
        for name, value in self.names.items():
            if isinstance(value, ModuleType):
                imports[name] = [value.__name__]
            elif callable(value):
                own = getattr(value, "__name__", name)
                module = getattr(value, "__module__", "numpy")
                imports[name] = [module, own if own.isidentifier() else name]
            else:
                values[name] = value
        return {
            "text": self.text,
            "training": self.training,
            "names": values,
            "imports": imports,
        }
