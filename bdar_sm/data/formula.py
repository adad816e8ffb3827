"""Formulas: their left side as columns, their right side as covariates."""

from __future__ import annotations

import contextlib
import importlib
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing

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


def with_outside_columns(data: pd.DataFrame, names: Mapping[str, Any]) -> pd.DataFrame:
    """Add the caller's variables that have a value for each row."""
    columns = {
        name: value
        for name, value in names.items()
        if name not in data
        and isinstance(value, pd.Series | np.ndarray | list)
        and np.shape(value) == (len(data),)
    }
    return data.assign(**columns)


def _for_patsy(column: pd.Series) -> pd.Series:
    """Return a column with no missing values in a type that patsy can read."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if isinstance(column.dtype, np.dtype) or column.dtype.kind == "M":
        return column
    return column.astype(getattr(column.dtype, "numpy_dtype", object))


class _GivenFactor(patsy.EvalFactor):
    """A factor of a formula whose values are given, whatever the data say."""

    def __init__(self, code: str, values: Any) -> None:
        super().__init__(code)
        self.values = values

    def eval(self, memorize_state: Any, data: pd.DataFrame) -> Any:
        return self.values


@dataclass
class Formula:
    """A formula's right side, with what it takes to apply it to new data.

    patsy's own record cannot be saved, so it is rebuilt from the `training` columns.
    `names` holds the outside values that the formula uses, and `imports` says where to
    find those that were modules or functions when it was saved. `checksums` shows
    whether they still give the same covariates.
    """

    text: str
    training: pd.DataFrame
    names: dict[str, Any]
    imports: dict[str, list[str]] = field(default_factory=dict)
    checksums: Array | None = None

    @classmethod
    def read(cls, text: str, data: pd.DataFrame, names: Mapping[str, Any]) -> Formula:
        """Return the formula with only the columns and names that it mentions."""
        text = text.rpartition("~")[2].strip()
        used = [column for column in data if _mentions(text, column)]
        outside = {
            n: v for n, v in names.items() if _mentions(text, n) and n not in data
        }
        complete = data[used].dropna().reset_index(drop=True)
        training = pd.DataFrame(
            {name: _for_patsy(column) for name, column in complete.items()},
            complete.index,
        )
        formula = cls(text, training, outside)
        forwards, backwards = (
            formula._build(rows) for rows in (training, training[::-1])
        )
        changed = ~np.isclose(forwards, backwards[::-1], rtol=1e-9, equal_nan=True).all(
            axis=0
        )
        if changed.any():
            raise ValueError(
                f"The covariate {formula.info.column_names[changed.argmax()]!r} "
                "depends on the order of the rows, so it cannot follow units, gaps "
                "or forecasts. Make it a column of the data."
            )
        formula.checksums = np.nansum(np.abs(forwards), axis=0)
        return formula

    @cached_property
    def info(self) -> Any:
        """Patsy's record of the terms, levels and stateful transforms."""
        names = {"np": np, "pd": pd, **self.names}
        for name, (module, *attribute) in self.imports.items():
            with contextlib.suppress(ImportError, AttributeError):
                found = importlib.import_module(module)
                names[name] = getattr(found, attribute[0]) if attribute else found
        environment = patsy.EvalEnvironment([names])
        info = patsy.incr_dbuilder(
            self.text, lambda: iter([self.training]), environment, _KEEP_MISSING
        )
        if self.checksums is not None:
            sums = np.nansum(np.abs(self._build(self.training, info)), axis=0)
            if sums.shape != self.checksums.shape or not np.allclose(
                sums, self.checksums, rtol=1e-9
            ):
                raise patsy.PatsyError("it no longer gives the covariates of the fit")
        return info

    def _build(self, rows: pd.DataFrame, info: Any = None) -> Array:
        try:
            info = info or self.info
            if not any(term.factors for term in info.terms):
                return np.ones((len(rows), len(info.column_names)))
            rows = rows.reset_index(drop=True)
            return np.asarray(
                patsy.build_design_matrices([info], rows, _KEEP_MISSING)[0]
            )
        except patsy.PatsyError as error:
            remedy = (
                f". Saved results keep only the names of {listing(self.imports)}: "
                "define them as they were, or give exog the finished columns, named "
                "as in the parameters."
            )
            raise ValueError(
                f"Cannot evaluate '~ {self.text}': {error.message}"
                + remedy * bool(self.imports)
            ) from error

    @property
    def factors(self) -> dict[str, tuple[Any, ...]]:
        """The levels of each categorical factor, such as ``C(season)``, by its text."""
        return {
            factor.name(): about.categories
            for factor, about in self.info.factor_infos.items()
            if about.categories is not None
        }

    def _with_factors(self, given: Mapping[str, Any]) -> Any:
        """Return patsy's record, changed so that some factors have given values."""
        factors = dict(self.info.factor_infos)
        for factor, about in self.info.factor_infos.items():
            if (name := factor.name()) in given:
                factors[factor] = patsy.FactorInfo(
                    _GivenFactor(name, given[name]),
                    about.type,
                    about.state,
                    categories=about.categories,
                )
        return patsy.DesignInfo(self.info.column_names, factors, self.info.term_codings)

    def factor_values(self, data: pd.DataFrame) -> dict[str, Any]:
        """Return the values of the `factors` in rows that have every variable."""
        rows = self._readable(data, np.ones(len(data), dtype=bool))
        return {
            factor.name(): factor.eval(about.state, rows)
            for factor, about in self.info.factor_infos.items()
            if about.categories is not None
        }

    def variables_of(self, term: str) -> list[Any]:
        """Return the variables that a term, or a covariate's name, mentions."""
        return [column for column in self.training if _mentions(term, column)]

    def learned_from_sample(self) -> str | None:
        """Return a covariate whose shape, and not just its unit, depends on other rows.

        A spline with knots at quantiles is one; a centred variable is not.
        """
        half = self.training.iloc[: len(self.training) // 2]
        alone = Formula(self.text, half, self.names, self.imports)
        try:
            designs = [self._build(self.training)[: len(half)], alone._build(half)]
        except ValueError:  # a saved formula has lost a function, or half is too little
            return None
        finite = np.isfinite(np.hstack(designs)).all(axis=1)
        sides = []
        for formula, values in zip((self, alone), designs, strict=True):
            centred = values[finite] - values[finite].mean(axis=0)
            sizes = np.linalg.norm(centred, axis=0)
            varies = sizes > 1e-12 * np.linalg.norm(values[finite], axis=0)
            names = np.array(formula.info.column_names)[varies]
            sides.append((names, centred[:, varies] / sizes[varies]))
        for (names, columns), (_, others) in (sides, sides[::-1]):
            left = columns - others @ np.linalg.lstsq(others, columns, rcond=None)[0]
            if (changed := np.linalg.norm(left, axis=0) > 1e-5).any():
                return str(names[changed][0])
        return None

    def _readable(self, data: pd.DataFrame, complete: Array) -> pd.DataFrame:
        """Return the complete rows' variables, in the types that patsy knows."""
        rows = pd.DataFrame(index=range(complete.sum()))
        for name, known in self.training.items():
            rows[name] = _for_patsy(data[name][complete]).array
            if "category" in (known.dtype, rows[name].dtype):
                # patsy insists on the very same categories, or on none.
                same = known.dtype == "category" and rows[name].isin(known).all()
                rows[name] = (
                    rows[name].astype(object).astype(known.dtype if same else object)
                )
        return rows

    def evaluate(
        self, data: pd.DataFrame, factors: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Return the covariates without the constant; NaN where a column is missing.

        `factors` gives some factors other values than the data would.
        """
        if absent := [column for column in self.training if column not in data]:
            raise ValueError(
                f"exog lacks {listing(absent)}, which '~ {self.text}' needs."
            )
        missing = data[list(self.training)].isna()
        complete = ~missing.any(axis=1).to_numpy()
        built = self._build(
            self._readable(data, complete), factors and self._with_factors(factors)
        )
        values = np.zeros((len(data), built.shape[1]))
        values[complete] = built
        for term, place in self.info.term_name_slices.items():
            for column in self.variables_of(term):
                values[missing[column].to_numpy(), place] = np.nan
        table = pd.DataFrame(values, index=data.index, columns=self.info.column_names)
        return table.drop(columns="Intercept", errors="ignore")

    def portable(self) -> Formula:
        """Return a copy that holds only plain values, and imports the rest again."""
        values, imports = {}, dict(self.imports)
        for name, value in self.names.items():
            if isinstance(value, ModuleType):
                imports[name] = [value.__name__]
            elif np.isscalar(value) or isinstance(
                value, list | tuple | dict | np.ndarray
            ):
                values[name] = value
            else:
                imports[name] = _home(value, name)
        return replace(self, names=values, imports=imports)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.portable())


def _home(value: Any, name: str) -> list[str]:
    """Return the module and name of an object, or else the user's name for it."""
    attribute = getattr(value, "__name__", name)
    for module in (getattr(value, "__module__", ""), "numpy", "scipy.special"):
        if getattr(sys.modules.get(module), attribute, None) is value:
            return [module, attribute]
    return ["__main__", name]
