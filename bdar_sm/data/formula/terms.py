"""A formula's right side as covariates, for the model's data and for new data."""

from __future__ import annotations

import contextlib
import importlib
import re
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing, silenced
from bdar_sm.data.formula import arithmetic, parsing
from bdar_sm.data.formula import checksums as formula_checksums
from bdar_sm.data.formula import factors as formula_factors
from bdar_sm.data.formula.columns import (
    for_patsy,
    in_training_types,
    wide_numbers,
    with_new_categories,
)
from bdar_sm.data.formula.factors import Levels, NewLevelError

FILLS = re.compile(
    r"\b(fillna|(is|not)(na|null)|isnan|isfinite|nan_to_num|[fb]fill|interpolate|combine_first)\b"
)

# The labels of the columns of each matrix or table that a formula reads as a whole.
Matrices = dict[str, list[Any]]


@dataclass
class Formula:
    """A formula's right side, with what it takes to apply it to new data.

    patsy's own record cannot be saved, so it is rebuilt from the `training` columns.
    The terms fill in missing values of the `optional` columns themselves. `dropped`
    names covariates to leave out. New data may give a column of an outside table by its
    plain label, unless that is `shadowed` by another in the data. `names` holds the
    outside values that the formula uses, and `imports` says where to find those that
    were modules or functions when it was saved. `checksums` shows whether they still
    give the same covariates. The `unused_levels` have no coefficient, since they occur
    only in rows that the model conditions on. `exact` says that the operators are those
    of `formula_arithmetic`, and not NumPy's, as they are in files of formats 1 and 2.
    """

    text: str
    training: pd.DataFrame
    names: dict[str, Any]
    imports: dict[str, list[str]] = field(default_factory=dict)
    checksums: Array | None = None
    matrices: Matrices = field(default_factory=dict)
    optional: list[Any] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    shadowed: list[Any] = field(default_factory=list)
    unused_levels: Levels = field(default_factory=dict)
    exact: bool = False

    @classmethod
    def read(
        cls,
        text: str,
        data: pd.DataFrame,
        names: Mapping[str, Any],
        matrices: Matrices,
        *,
        exact: bool = False,
    ) -> Formula:
        """Return the formula with only the columns and names that it uses."""
        read, called = parsing.names_in(text)
        matrices = {name: labels for name, labels in matrices.items() if name in read}
        used = [c for c in data if c in _columns(read, matrices)]
        outside = {
            n: v
            for n, v in names.items()
            if n in called or (n in read and n not in [*used, *matrices])
        }
        formula = cls(text, data[used], outside, matrices=matrices, exact=exact)
        formula.shadowed = [
            label
            for name, labels in matrices.items()
            for label in labels
            if label in data and not data[label].equals(data[f"{name}[{label}]"])
        ]
        trained = None
        if optional := formula._filled_by_terms():
            with contextlib.suppress(ValueError):
                trained = formula._trained(optional)
                trained = trained if np.isfinite(trained._values).all() else None
        formula = trained or formula._trained([])
        backwards = replace(formula, training=formula.training[::-1])
        if term := formula._differing(backwards._values[::-1], formula._values):
            raise ValueError(
                f"The covariate {term!r} depends on the order of the rows, so it "
                "cannot follow units, gaps or forecasts. Make it a column of the "
                "data."
            )
        return formula._with_checksums()

    def _with_checksums(self) -> Formula:
        self.checksums = formula_checksums.checksums(self._values)
        return self

    def without_levels(self, unused: Levels) -> Formula:
        """Return the formula whose factors have all their levels but these."""
        return replace(self, unused_levels=unused)._with_checksums()

    def with_levels_of(self, data: pd.DataFrame) -> Formula:
        """Return the formula trained anew, on rows in which its factors gain levels."""
        training = in_training_types(self.training, data[self._complete(data)])
        for name, known in self.training.items():
            if known.dtype == "category" and training[name].dtype != "category":
                training[name] = with_new_categories(training[name], known.dtype)
        formula = replace(self, training=training, unused_levels={}, exact=True)
        return formula._trained(self.optional)._with_checksums()

    def _complete(self, data: pd.DataFrame) -> Array:
        """Flag the rows that have every variable which the terms do not fill in."""
        return data.drop(columns=self.optional).notna().all(axis=1).to_numpy()

    def _levels_in(self, data: pd.DataFrame) -> Levels:
        """Return the levels of each factor that occur in some rows."""
        complete = self._complete(data)
        found = self.factor_values(data[complete]) if complete.any() else {}
        return {
            name: formula_factors.distinct(values)[1] for name, values in found.items()
        }

    def levels_absent_from(self, data: pd.DataFrame) -> Levels:
        """Return the levels that the training rows have, and these rows lack.

        A factor with only one level in these rows is left whole, to be refused as a
        constant.
        """
        present, absent = self._levels_in(data), {}
        for name, levels in self._levels_in(self.training).items():
            lacking = [level for level in levels if level not in present[name]]
            if lacking and len(present[name]) > 1:
                absent[name] = lacking
        return absent

    def check_estimated(self, data: pd.DataFrame) -> None:
        """Refuse rows that have one of the `unused_levels`."""
        if not self.unused_levels:
            return
        for name, levels in self._levels_in(data).items():
            unused = self.unused_levels.get(name, [])
            if found := [level for level in levels if level in unused]:
                raise ValueError(
                    f"{name} is {listing(found)} in a new row that the model must "
                    "predict. The fit has no coefficient for that, since it met it in "
                    "no row after those that it conditions on. Use one of "
                    f"{listing(self.factors[name], 12)}, or fit again with such rows."
                )

    @cached_property
    def miscomputed(self) -> bool:
        """Whether an earlier release got other terms, by computing in narrow types."""
        if self.exact:
            return False
        wide = self.training.apply(wide_numbers)
        try:
            with silenced():
                found, right = (
                    self._values,
                    replace(self, training=wide, exact=True)._values,
                )
        except ValueError:  # a function is lost, so only the types can tell
            return not wide.dtypes.equals(self.training.dtypes)
        if found.shape != right.shape:
            return True
        # The usual rounding of float32 changes no printed digit.
        spread = np.where(np.isfinite(right), right, 0).std(axis=0)
        unit = np.where(spread > 0, spread, 1)
        return not np.allclose(found / unit, right / unit, 0, 1e-5, equal_nan=True)

    def _filled_by_terms(self) -> list[Any]:
        """Return the incomplete columns that only terms like ``x.fillna(0)`` read."""
        strict = set()
        for code in parsing.factor_codes(self.text):
            read, called = parsing.names(parsing.parse(code))
            if not (FILLS.search(code) or any(name in self.names for name in called)):
                strict.update(_columns(read, self.matrices))
        return [
            c
            for c, column in self.training.items()
            if column.hasnans and c not in strict
        ]

    def _trained(self, optional: list[Any]) -> Formula:
        """Return the formula with the rows that it can use as its training rows."""
        required = self.training.drop(columns=optional)
        complete = self.training[required.notna().all(axis=1).to_numpy()].reset_index(
            drop=True
        )
        if not len(complete):
            raise ValueError(
                f"No row has values of all of {listing(required)}, which '~ "
                f"{self.text}' needs. Fill them in, or leave one out."
            )
        columns = {name: for_patsy(column) for name, column in complete.items()}
        training = pd.DataFrame(columns, complete.index)
        formula_factors.check_levels(self.text, training)
        return replace(self, training=training, optional=optional)

    def _namespace(self, rows: pd.DataFrame) -> dict[Any, Any]:
        """Return the variables by name, with the columns of each matrix joined."""
        rows = rows.reset_index(drop=True)
        variables = dict(rows.items())
        for name, labels in self.matrices.items():
            table = rows[_columns([name], self.matrices)].set_axis(labels, axis=1)
            variables[name] = (
                table.to_numpy() if labels == list(range(len(labels))) else table
            )
        return variables

    @cached_property
    def info(self) -> Any:
        """Patsy's record of the terms, levels and stateful transforms."""
        names = {"np": np, "pd": pd}
        for name, (module, *attribute) in self.imports.items():
            with contextlib.suppress(ImportError, AttributeError):
                found = importlib.import_module(module)
                names[name] = getattr(found, attribute[0]) if attribute else found
        environment = patsy.EvalEnvironment([names | self.names])
        variables = self._namespace(self.training)
        with self._own_words():
            terms = arithmetic.description(self.text) if self.exact else self.text
            info = patsy.incr_dbuilder(terms, lambda: iter([variables]), environment)
        formula_factors.check_count(len(info.column_names) - 1)
        formula_factors.hold_statistics(info, variables, len(self.training))
        if self.unused_levels:
            return formula_factors.without_levels(
                info, variables, environment, self.unused_levels
            )
        return info

    @contextlib.contextmanager
    def _own_words(self) -> Any:
        try:
            with np.errstate(all="ignore"):
                yield
        except (patsy.PatsyError, TypeError) as error:
            lost = [
                name
                for name, (module, *_) in self.imports.items()
                if module == "__main__" and name not in self.names
            ]
            remedy = (
                f". The saved results keep only the names of {listing(lost)}: define "
                "them as they were, or give exog the finished columns, named as in the "
                "parameters."
            )
            raise ValueError(
                f"Cannot evaluate '~ {self.text}': {getattr(error, 'message', error)}"
                + remedy * bool(lost)
            ) from None

    def _build(
        self, rows: pd.DataFrame, given: Mapping[str, Any] | None = None
    ) -> Array:
        info = self.info
        if not any(term.factors for term in info.terms) or not len(rows):
            return np.ones((len(rows), len(info.column_names)))
        with self._own_words():
            return formula_factors.build(
                info, self._namespace(rows), len(rows), given or {}, self.unused_levels
            )

    @cached_property
    def _values(self) -> Array:
        return self._build(self.training)

    def _differing(self, values: Array, expected: Array) -> str | None:
        """Return the first covariate whose values are not the expected ones."""
        if values.shape != expected.shape:
            return self.text
        size = np.abs(np.nan_to_num(self._values, posinf=0, neginf=0)).max(axis=0)
        unit = np.where(size > 0, size, 1)
        same = np.isclose(
            values / unit, expected / unit, 1e-9, 1e-9, equal_nan=True
        ).all(axis=0)
        return None if same.all() else str(self.info.column_names[same.argmin()])

    @property
    def factors(self) -> dict[str, tuple[Any, ...]]:
        """The levels of each categorical factor, such as ``C(season)``, by its text."""
        return {
            factor.name(): about.categories
            for factor, about in self.info.factor_infos.items()
            if about.categories is not None
        }

    def factor_values(self, data: pd.DataFrame) -> dict[str, Any]:
        """Return the values of the `factors` in rows that have every variable."""
        variables = self._namespace(in_training_types(self.training, data))
        return {
            factor.name(): factor.eval(about.state, variables)
            for factor, about in self.info.factor_infos.items()
            if about.categories is not None
        }

    def variables_of(self, text: str) -> list[Any]:
        """Return the variables of a factor, a term or a covariate."""
        codes = [text] if text in [f.name() for f in self.info.factor_infos] else []
        for term, place in self.info.term_slices.items():
            if not codes and text in (term.name(), *self.info.column_names[place]):
                codes = [factor.code for factor in term.factors]
        read = parsing.names(*map(parsing.parse, codes)).read
        return [c for c in self.training if c in _columns(read, self.matrices)]

    def learned_from_sample(self) -> str | None:
        """Return a covariate whose shape, and not just its unit, depends on other rows.

        A spline with knots at quantiles is one; a centred variable is not.
        """
        if self.unused_levels:
            return replace(self, unused_levels={}).learned_from_sample()
        alone = replace(self, training=self.training.iloc[: len(self.training) // 2])
        try:
            designs = [self._values[: len(alone.training)], alone._values]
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

    @cached_property
    def _reads_other_rows(self) -> str | None:
        """A covariate whose value in one row depends on which others come with it."""
        rows = np.arange(len(self.training))
        parts = [rows[: len(rows) // 2], rows[-1:]]
        for column in self._values.T[:20]:
            parts += np.array_split(np.argsort(column), 2)
        for part in parts:
            try:
                with silenced():
                    values = self._build(self.training.iloc[part])
            except ValueError:
                if len(part) > 1:
                    return self.text
            else:
                if term := self._differing(values, self._values[part]):
                    return term
        return None

    def find_variables(self, data: pd.DataFrame) -> pd.DataFrame:
        """Return those of the formula's variables that a table has."""
        others = {
            f"{name}[{label}]": label
            for name, labels in self.matrices.items()
            for label in labels
            if label not in self.shadowed
        }
        found = {c: c if c in data else others.get(c) for c in self.training}
        found = {name: column for name, column in found.items() if column in data}
        if twice := [c for c in found.values() if list(data).count(c) > 1]:
            raise ValueError(f"Two columns are named {twice[0]!r}. Drop or rename one.")
        return data[list(found.values())].set_axis(list(found), axis=1)

    def evaluate(
        self, data: pd.DataFrame, factors: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Return the covariates without the constant; NaN where a column is missing.

        `factors` gives some factors other values than the data would.
        """
        self._require_same_functions()
        return self._covariates(data, factors)

    def _covariates(
        self, data: pd.DataFrame, factors: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        data = self.find_variables(data)
        if absent := [column for column in self.training if column not in data]:
            raise ValueError(
                f"exog lacks {listing(absent)}, which '~ {self.text}' needs."
            )
        missing = data.drop(columns=self.optional).isna()
        complete = ~missing.any(axis=1).to_numpy()
        built = self._build(in_training_types(self.training, data[complete]), factors)
        values = np.zeros((len(data), built.shape[1]))
        values[complete] = built
        if not complete.all():
            for term, place in self.info.term_name_slices.items():
                lacks = missing.filter(self.variables_of(term)).any(axis=1)
                values[lacks.to_numpy(), place] = np.nan
        table = pd.DataFrame(values, index=data.index, columns=self.info.column_names)
        return table.drop(columns=["Intercept", *self.dropped], errors="ignore")

    def evaluate_new(self, data: pd.DataFrame) -> pd.DataFrame:
        """Evaluate new rows, unless they would get other covariates than in the fit."""
        self._require_repeatable()
        return self._covariates(data)

    def response(self, data: pd.DataFrame) -> Array:
        """Return the values of the formula's one factor in new rows, as states."""
        self._require_repeatable()
        found = self.find_variables(data)
        if absent := [column for column in self.training if column not in found]:
            raise ValueError(
                f"The new data lack {listing(absent)}, which {self.text!r} needs."
            )
        complete = self._complete(found)
        values = np.full(len(data), None, dtype=object)
        for factor, about in self.info.factor_infos.items() if complete.any() else ():
            with self._own_words():
                result = factor.eval(
                    about.state,
                    self._namespace(in_training_types(self.training, found[complete])),
                )
            values[complete] = list(
                result.data if hasattr(result, "contrast") else result
            )
        return values

    def _require_same_functions(self) -> None:
        """Refuse to go on if the user's functions or values have changed."""
        outside = sorted({*self.names, *self.imports} - {"np", "pd"})
        if not outside or self.checksums is None:
            return
        try:
            values = self._build(self.training)
        except NewLevelError:
            values = np.empty((0, 0))
        if not formula_checksums.match(values, self.checksums):
            raise ValueError(
                f"'~ {self.text}' no longer gives the covariates of the fit. Restore "
                f"{listing(outside)} and what they read, or fit again."
            )

    def _require_repeatable(self) -> None:
        self._require_same_functions()
        if term := self._reads_other_rows:
            raise ValueError(
                f"The term {term!r} depends on the whole sample, so new rows cannot go "
                "through it as the model's data did. Use center(), standardize() or "
                "fixed numbers in it, or make it a column of the data."
            )

    def portable(self, functions: bool = False) -> Formula:
        """Return a copy that holds only plain values, and imports the rest again.

        With `functions`, it also holds those that no module has.
        """
        values, imports = {}, dict(self.imports)
        for name, value in self.names.items():
            if isinstance(value, ModuleType):
                imports[name] = [value.__name__]
            elif np.isscalar(value) or isinstance(
                value, list | tuple | dict | np.ndarray | pd.Series
            ):
                values[name] = value
            else:
                imports[name] = _home(value, name)
                if functions and imports[name][0] == "__main__":
                    cached = hasattr(value, "cache_info")  # pickled by its name alone
                    values[name] = value.__wrapped__ if cached else value
        return replace(self, names=values, imports=imports)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.portable())

    def __deepcopy__(self, memo: Any) -> Formula:
        return self  # it never changes, and a copy would lose the caller's functions


def _columns(names: Collection[Any], matrices: Matrices) -> list[Any]:
    """Return the columns that hold some variables."""
    return [
        column
        for name in names
        for column in (
            [f"{name}[{label}]" for label in matrices[name]]
            if name in matrices
            else [name]
        )
    ]


def _home(value: Any, name: str) -> list[str]:
    """Return the module and name of an object, or else the user's name for it."""
    attribute = getattr(value, "__name__", name)
    for module in (getattr(value, "__module__", ""), "numpy", "scipy.special"):
        if getattr(sys.modules.get(module), attribute, None) is value:
            return [module, attribute]
    return ["__main__", name]
