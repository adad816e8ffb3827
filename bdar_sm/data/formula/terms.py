"""One right side of a formula, evaluated for the model's data and for new rows.

New rows must get the covariates that they would have got in the fit. So a `Formula`
keeps its training rows, and tests its terms on them. It refuses a term that depends on
the order of the rows, and for new rows also one that depends on which other rows are
present, or whose function has changed since the fit.
"""

from __future__ import annotations

import contextlib
import importlib
import re
import sys
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing, silenced
from bdar_sm.data.errors import FormulaError, NewLevelError
from bdar_sm.data.formula import factors, parsing, patsy_internals
from bdar_sm.data.formula.columns import (
    exact_terms,
    for_patsy,
    in_training_types,
    wide_numbers,
    with_new_categories,
)
from bdar_sm.data.formula.factors import Levels


def checksums(values: Array) -> Array:
    """Return three sums of each covariate, with shape (3, covariates).

    They are the sum of the absolute values, a weighted sum of the values, and the sum
    of the weights of the rows that are not finite. Each row has another weight, so the
    sums change if values change their sign or their row. A hash would also change with
    the last digit of a logarithm, which differs between machines.

    Saved files hold these sums, so the way to compute them must not change.
    """
    # RandomState's numbers are the same in every release of NumPy.
    weights = np.random.RandomState(0).uniform(0.5, 1.5, len(values))
    finite = np.isfinite(values)
    known = np.where(finite, values, 0)
    return np.array([np.abs(known).sum(axis=0), weights @ known, weights @ ~finite])


def match(values: Array, stored: Array) -> bool:
    """Say whether covariates have the `checksums` that were stored, to nine digits."""
    if values.shape[1] != stored.shape[-1]:
        return False
    if stored.ndim == 1:  # formats 1 and 2 hold only the sums of absolute values
        return bool(np.allclose(np.nansum(np.abs(values), axis=0), stored, rtol=1e-9))
    sizes, _, gaps = stored
    tolerance = 1e-9 * np.array([sizes, sizes, gaps])
    return bool((np.abs(checksums(values) - stored) <= tolerance).all())


#: Functions with which a term deals with missing values itself.
HANDLES_MISSING = re.compile(
    r"\b(fillna|(is|not)(na|null)|isnan|isfinite|nan_to_num"
    r"|[fb]fill|interpolate|combine_first)\b"
)

#: For each matrix or table Z that a formula reads as a whole, the labels of its
#: columns. The data hold those columns under the names "Z[label]".
Matrices = dict[str, list[Any]]


@dataclass
class Formula:
    """A formula's right side, with all that it takes to apply it to new data.

    patsy's ``DesignInfo`` cannot be saved, so `info` learns it again from `training`.

    Attributes
    ----------
    text : str
    training : DataFrame
        The variables that the formula reads, in the rows that have all required ones.
    names : dict
        The values and functions that it takes from the caller's namespace.
    imports : dict
        In a saved formula, where to find those that were modules or functions: the
        module's name, followed by any attribute's.
    checksums : ndarray or None
        Sums of the covariates in the fit, to notice if a function has changed.
    matrices : dict
        See `Matrices`.
    optional : list
        The variables whose missing values the terms fill in themselves.
    dropped : list of str
        The covariates that `drop_cols` leaves out.
    shadowed : list
        New data may give "Z[a]" as just "a", except for these labels, which were also
        the names of other columns in the data.
    unused_levels : dict
        The levels that have no coefficient, since they occur only in rows that the
        model conditions on.
    exact : bool
        Whether the operators are those of `columns.exact_terms`. Files of the formats 1
        and 2 used NumPy's.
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
        """Train a formula on a table; keep only the columns and `names` it uses."""
        read, called = parsing.names_in(text)
        matrices = {name: labels for name, labels in matrices.items() if name in read}
        used = [column for column in data if column in _columns(read, matrices)]
        outside = {
            name: value
            for name, value in names.items()
            if name in called or (name in read and name not in [*used, *matrices])
        }
        formula = cls(text, data[used], outside, matrices=matrices, exact=exact)
        formula.shadowed = [
            label
            for name, labels in matrices.items()
            for label in labels
            if label in data and not data[label].equals(data[f"{name}[{label}]"])
        ]
        # Train on incomplete rows too, if the terms do turn them into finite values.
        trained = None
        if optional := formula._optional_columns():
            with contextlib.suppress(FormulaError):
                trained = formula._trained(optional)
                trained = (
                    trained if np.isfinite(trained._training_values).all() else None
                )
        formula = trained or formula._trained([])
        backwards = replace(formula, training=formula.training[::-1])
        if term := formula._first_difference(
            backwards._training_values[::-1], formula._training_values
        ):
            raise FormulaError(
                f"The covariate {term!r} depends on the order of the rows, so it "
                "cannot follow units, gaps or forecasts. Make it a column of the "
                "data."
            )
        return formula._with_checksums()

    def _with_checksums(self) -> Formula:
        """Record the checksums of the training covariates, and return the formula."""
        self.checksums = checksums(self._training_values)
        return self

    def without_levels(self, unused: Levels) -> Formula:
        """Return the formula whose factors have all their levels but these."""
        return replace(self, unused_levels=unused)._with_checksums()

    def with_levels_of(self, data: pd.DataFrame) -> Formula:
        """Return the formula trained anew, on rows in which its factors gain levels."""
        training = in_training_types(self.training, data[self._is_complete(data)])
        for name, known in self.training.items():
            if known.dtype == "category" and training[name].dtype != "category":
                training[name] = with_new_categories(training[name], known.dtype)
        formula = replace(self, training=training, unused_levels={}, exact=True)
        return formula._trained(self.optional)._with_checksums()

    def _is_complete(self, data: pd.DataFrame) -> Array:
        """Flag the rows that have every variable which the terms do not fill in."""
        return data.drop(columns=self.optional).notna().all(axis=1).to_numpy()

    def _levels_in(self, data: pd.DataFrame) -> Levels:
        """Return the levels of each factor that occur in some rows."""
        complete = self._is_complete(data)
        found = self.factor_values(data[complete]) if complete.any() else {}
        return {name: factors.distinct(values)[1] for name, values in found.items()}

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
                raise FormulaError(
                    f"{name} is {listing(found)} in a new row that the model must "
                    "predict. The fit has no coefficient for that, since it met it in "
                    "no row after those that it conditions on. Use one of "
                    f"{listing(self.factors[name], 12)}, or fit again with such rows."
                )

    @cached_property
    def miscomputed(self) -> bool:
        """Whether narrow number types gave a formula from an old file wrong terms."""
        if self.exact:
            return False
        wide = self.training.apply(wide_numbers)
        try:
            with silenced():
                found = self._training_values
                right = replace(self, training=wide, exact=True)._training_values
        except FormulaError:  # a function is lost, so only the types can tell
            return not wide.dtypes.equals(self.training.dtypes)
        if found.shape != right.shape:
            return True
        # Allow 1e-5 standard deviations: the usual rounding of float32 changes no
        # printed digit.
        spread = np.where(np.isfinite(right), right, 0).std(axis=0)
        unit = np.where(spread > 0, spread, 1)
        return not np.allclose(found / unit, right / unit, 0, 1e-5, equal_nan=True)

    def _optional_columns(self) -> list[Any]:
        """Return the incomplete columns that every term reading them may fill in.

        Those are terms such as ``x.fillna(0)``, and calls of the user's own functions.
        """
        required = set()
        for code in parsing.factor_codes(self.text):
            read, called = parsing.names_in_factors(code)
            if not (
                HANDLES_MISSING.search(code)
                or any(name in self.names for name in called)
            ):
                required.update(_columns(read, self.matrices))
        return [
            name
            for name, column in self.training.items()
            if column.hasnans and name not in required
        ]

    def _trained(self, optional: list[Any]) -> Formula:
        """Return the formula trained on rows that lack only `optional` columns."""
        required = self.training.drop(columns=optional)
        is_complete = required.notna().all(axis=1).to_numpy()
        complete = self.training[is_complete].reset_index(drop=True)
        if not len(complete):
            raise FormulaError(
                f"No row has values of all of {listing(required)}, which '~ "
                f"{self.text}' needs. Fill them in, or leave one out."
            )
        columns = {name: for_patsy(column) for name, column in complete.items()}
        training = pd.DataFrame(columns, complete.index)
        factors.check_level_counts(self.text, training)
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
    def info(self) -> patsy.DesignInfo:
        """What patsy learns from the training rows: columns, levels and transforms."""
        names = {"np": np, "pd": pd}
        for name, (module, *attribute) in self.imports.items():
            with contextlib.suppress(ImportError, AttributeError):
                found = importlib.import_module(module)
                names[name] = getattr(found, attribute[0]) if attribute else found
        environment = patsy.EvalEnvironment([names | self.names])
        variables = self._namespace(self.training)
        with self._explaining_errors():
            terms = exact_terms(self.text) if self.exact else self.text
            info = patsy.incr_dbuilder(terms, lambda: iter([variables]), environment)
        factors.check_count(len(info.column_names) - 1)
        factors.hold_statistics(info, variables, len(self.training))
        if self.unused_levels:
            return factors.without_levels(
                info, variables, environment, self.unused_levels
            )
        return info

    @contextlib.contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        """Turn the errors of patsy's work into a `FormulaError`, with any remedy."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (patsy.PatsyError, TypeError) as error:
            lost = [
                name
                for name, (module, *_) in self.imports.items()
                if module == "__main__" and name not in self.names
            ]
            message = (
                f"Cannot evaluate '~ {self.text}': {getattr(error, 'message', error)}"
            )
            if lost:
                message += (
                    f". The saved results keep only the names of {listing(lost)}: "
                    "define them as they were, or give exog the finished columns, "
                    "named as in the parameters."
                )
            raise FormulaError(message) from None
        except FormulaError:
            raise
        except ValueError as error:  # as from a spline whose knots do not fit the rows
            raise FormulaError(str(error)) from error

    def _build(
        self, rows: pd.DataFrame, given: Mapping[str, Any] | None = None
    ) -> Array:
        """Return the design matrix and its constant, for rows in training types."""
        info = self.info
        if not any(term.factors for term in info.terms) or not len(rows):
            return np.ones((len(rows), len(info.column_names)))
        with self._explaining_errors():
            return factors.build(
                info, self._namespace(rows), len(rows), given or {}, self.unused_levels
            )

    @cached_property
    def _training_values(self) -> Array:
        return self._build(self.training)

    def _first_difference(self, values: Array, expected: Array) -> str | None:
        """Return the first covariate whose values are not the expected ones, or None.

        Values may differ by 1e-9 of the covariate's size, which allows for rounding.
        """
        if values.shape != expected.shape:
            return self.text
        size = np.abs(np.nan_to_num(self._training_values, posinf=0, neginf=0)).max(
            axis=0
        )
        unit = np.where(size > 0, size, 1)
        same = np.isclose(
            values / unit, expected / unit, 1e-9, 1e-9, equal_nan=True
        ).all(axis=0)
        return None if same.all() else str(self.info.column_names[same.argmin()])

    @property
    def factors(self) -> dict[str, tuple[Any, ...]]:
        """The levels of each categorical factor, such as ``C(season)``, by its text."""
        return {
            factor.name(): factor_info.categories
            for factor, factor_info in self.info.factor_infos.items()
            if factor_info.categories is not None
        }

    def factor_values(self, data: pd.DataFrame) -> dict[str, Any]:
        """Return the values of the `factors` in rows that have every variable."""
        variables = self._namespace(in_training_types(self.training, data))
        return {
            factor.name(): factor.eval(factor_info.state, variables)
            for factor, factor_info in self.info.factor_infos.items()
            if factor_info.categories is not None
        }

    def variables_of(self, text: str) -> list[Any]:
        """Return the variables of a factor, a term or a covariate."""
        codes = [
            factor.code for factor in self.info.factor_infos if factor.code == text
        ]
        for term, columns in self.info.term_slices.items():
            if not codes and text in (term.name(), *self.info.column_names[columns]):
                codes = [factor.code for factor in term.factors]
        read = parsing.names_in_factors(*codes).read
        return [name for name in self.training if name in _columns(read, self.matrices)]

    def learned_from_sample(self) -> str | None:
        """Return a covariate whose shape depends on the sample, or None.

        A spline with knots at quantiles is one. A standardised variable is not, since
        only its origin and unit do. The test trains the formula on the first half of
        its rows, and asks whether the covariates of those rows still span the same
        space.
        """
        if self.unused_levels:
            return replace(self, unused_levels={}).learned_from_sample()
        half = replace(self, training=self.training.iloc[: len(self.training) // 2])
        try:
            designs = [
                self._training_values[: len(half.training)],
                half._training_values,
            ]
        except FormulaError:  # a function is lost, or half of the rows are too few
            return None
        finite = np.isfinite(np.hstack(designs)).all(axis=1)
        bases = []
        for formula, values in zip((self, half), designs, strict=True):
            centred = values[finite] - values[finite].mean(axis=0)
            sizes = np.linalg.norm(centred, axis=0)
            varies = sizes > 1e-12 * np.linalg.norm(values[finite], axis=0)
            names = np.array(formula.info.column_names)[varies]
            bases.append((names, centred[:, varies] / sizes[varies]))
        for (names, columns), (_, others) in (bases, bases[::-1]):
            residuals = (
                columns - others @ np.linalg.lstsq(others, columns, rcond=None)[0]
            )
            if (changed := np.linalg.norm(residuals, axis=0) > 1e-5).any():
                return str(names[changed][0])
        return None

    @cached_property
    def _reads_other_rows(self) -> str | None:
        """A covariate that depends on which other rows are present, or None.

        The test builds the covariates of some parts of the training rows alone: the
        first half, the last row, and the lower and upper half by each covariate. The
        last would change a rank or a median split. Only 20 covariates are used, to
        bound the time.
        """
        rows = np.arange(len(self.training))
        parts = [rows[: len(rows) // 2], rows[-1:]]
        for column in self._training_values.T[:20]:
            parts += np.array_split(np.argsort(column), 2)
        for part in parts:
            try:
                with silenced():
                    values = self._build(self.training.iloc[part])
            except FormulaError:
                if len(part) > 1:
                    return self.text
            else:
                if term := self._first_difference(values, self._training_values[part]):
                    return term
        return None

    def find_variables(self, data: pd.DataFrame) -> pd.DataFrame:
        """Return those of the formula's variables that a table has."""
        plain_labels = {
            f"{name}[{label}]": label
            for name, labels in self.matrices.items()
            for label in labels
            if label not in self.shadowed
        }
        found = {
            name: name if name in data else plain_labels.get(name)
            for name in self.training
        }
        found = {name: column for name, column in found.items() if column in data}
        if twice := [name for name in found.values() if list(data).count(name) > 1]:
            raise FormulaError(
                f"Two columns are named {twice[0]!r}. Drop or rename one."
            )
        return data[list(found.values())].set_axis(list(found), axis=1)

    def evaluate(
        self, data: pd.DataFrame, factors: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Return the covariates without the constant; NaN where a variable is missing.

        `factors` gives some categorical factors other values than the data would.
        """
        self._require_same_functions()
        return self._covariates(data, factors)

    def _covariates(
        self, data: pd.DataFrame, given: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Do the work of `evaluate`. In an incomplete row, the other terms are 0."""
        data = self.find_variables(data)
        if absent := [column for column in self.training if column not in data]:
            raise FormulaError(
                f"exog lacks {listing(absent)}, which '~ {self.text}' needs."
            )
        missing = data.drop(columns=self.optional).isna()
        complete = ~missing.any(axis=1).to_numpy()
        built = self._build(in_training_types(self.training, data[complete]), given)
        values = np.zeros((len(data), built.shape[1]))
        values[complete] = built
        if not complete.all():
            for term, columns in self.info.term_name_slices.items():
                lacks = missing.filter(self.variables_of(term)).any(axis=1)
                values[lacks.to_numpy(), columns] = np.nan
        table = pd.DataFrame(values, index=data.index, columns=self.info.column_names)
        return table.drop(columns=["Intercept", *self.dropped], errors="ignore")

    def evaluate_new(self, data: pd.DataFrame) -> pd.DataFrame:
        """Evaluate new rows, unless they would get other covariates than in the fit."""
        self._require_repeatable()
        return self._covariates(data)

    def response(self, data: pd.DataFrame) -> Array:
        """Return a left side's term in new rows; None where a variable is missing."""
        self._require_repeatable()
        found = self.find_variables(data)
        if absent := [column for column in self.training if column not in found]:
            raise FormulaError(
                f"The new data lack {listing(absent)}, which {self.text!r} needs."
            )
        complete = self._is_complete(found)
        values = np.full(len(data), None, dtype=object)
        if not complete.any():
            return values
        for factor, factor_info in self.info.factor_infos.items():
            with self._explaining_errors():
                result = factor.eval(
                    factor_info.state,
                    self._namespace(in_training_types(self.training, found[complete])),
                )
            values[complete] = list(patsy_internals.unboxed(result).data)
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
        if not match(values, self.checksums):
            raise FormulaError(
                f"'~ {self.text}' no longer gives the covariates of the fit. Restore "
                f"{listing(outside)} and what they read, or fit again."
            )

    def _require_repeatable(self) -> None:
        """Refuse to evaluate new rows if they would not be treated as the old were."""
        self._require_same_functions()
        if term := self._reads_other_rows:
            raise FormulaError(
                f"The term {term!r} depends on the whole sample, so new rows cannot go "
                "through it as the model's data did. Use center(), standardize() or "
                "fixed numbers in it, or make it a column of the data."
            )

    def portable(self, functions: bool = False) -> Formula:
        """Return a copy for saving, with `imports` for its modules and functions.

        With `functions`, it still holds those that cannot be imported from any module.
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
                imports[name] = _import_path(value, name)
                if functions and imports[name][0] == "__main__":
                    cached = hasattr(value, "cache_info")  # pickled by its name alone
                    values[name] = value.__wrapped__ if cached else value
        return replace(self, names=values, imports=imports)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.portable())

    def __deepcopy__(self, memo: Any) -> Formula:
        return self  # it never changes, and a copy would lose the caller's functions


def _columns(names: Collection[Any], matrices: Matrices) -> list[Any]:
    """Return the columns that hold some variables; a matrix has several."""
    return [
        column
        for name in names
        for column in (
            [f"{name}[{label}]" for label in matrices[name]]
            if name in matrices
            else [name]
        )
    ]


def _import_path(value: Any, name: str) -> list[str]:
    """Return the module and the name from which an object can be imported again.

    If there is none, return "__main__" and the user's `name` for it.
    """
    attribute = getattr(value, "__name__", name)
    for module in (getattr(value, "__module__", ""), "numpy", "scipy.special"):
        if getattr(sys.modules.get(module), attribute, None) is value:
            return [module, attribute]
    return ["__main__", name]
