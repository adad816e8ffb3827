"""The changes of the covariates whose marginal effects a user sees.

Without a formula, each covariate changes alone. With one, each variable changes, and
every covariate that the formula makes from it follows.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.data.design import Design
from bdar_sm.fitting.specification import Specification
from bdar_sm.kernels.rows import Covariates

# Text with more distinct values than this, such as dates, is no factor.
_MOST_LEVELS = 100


class Contrast(NamedTuple):
    """The observed rows' covariates before and after one change.

    Attributes
    ----------
    low, high : Covariates
    size : float
        The size of the change, by which its effect is divided. NaN if the derivative is
        infinite in some rows.
    discrete : bool
        Whether the change is from one level to another, and not a small step.
    repeats : bool
        Whether it repeats a variable's effect, in the units of its only term.
    """

    low: Covariates
    high: Covariates
    size: float
    discrete: bool
    repeats: bool = False

    @property
    def changed(self) -> Array:
        """Flags the covariates that change: the margins', then those of persistence."""
        return (np.hstack(self.low) != np.hstack(self.high)).any(axis=0)


def contrasts(spec: Specification, dummy: bool) -> dict[str, Contrast]:
    """Return the contrasts by name; with `dummy`, any 0 or 1 goes from 0 to 1."""
    observed = spec.sample.covariates.at(spec.observed)
    names = np.array(spec.data.covariate_names, dtype=object)
    transformed = any(
        design.formula and not set(design.names) <= set(design.formula.training)
        for design in spec.sample.designs
    )
    found: dict[str, Contrast] = {}
    covered = np.zeros(len(names), dtype=bool)
    if transformed:
        for name, contrast in _Variables(spec, observed).contrasts(dummy):
            # A level that no term tells from the reference has no effect.
            if contrast.changed.any():
                found[name] = contrast
    for contrast in found.values():
        covered |= contrast.changed
    # A covariate that no variable moves changes alone.
    for name in dict.fromkeys(names[~covered]):
        found[name] = _of_column(observed, names == name, dummy or transformed)
    found = dict(sorted(found.items(), key=lambda item: item[1].changed.argmax()))
    # A variable with one term, such as log(x), also gets its effect per unit of that.
    for contrast in list(found.values()):
        term, *others = dict.fromkeys(names[contrast.changed])
        if not others and term not in found:
            per_unit = _of_column(observed, names == term, dummy)
            found[term] = per_unit._replace(repeats=True)
    return found


def _of_column(observed: Covariates, marks: Array, dummy: bool) -> Contrast:
    """Return the change of the marked covariates alone."""
    values = np.hstack(observed)
    if dummy and np.isin(values[:, marks], [0, 1]).all():
        low, high = (_split(np.where(marks, end, values), observed) for end in (0, 1))
        return Contrast(low, high, 1, True)
    return _derivative(observed, np.broadcast_to(marks, values.shape))


def _split(values: Array, like: Covariates) -> Covariates:
    """Split columns into the covariates of the margins and those of persistence."""
    return Covariates(*np.split(values, [like.exog.shape[1]], axis=1))


def _derivative(observed: Covariates, slopes: Array) -> Contrast:
    """Return the two sides of a central difference.

    `slopes` has each covariate's derivative by the variable, in each row. No covariate
    moves by more than a thousandth of its standard deviation.
    """
    values = np.hstack(observed)
    speeds = np.abs(slopes).max(axis=0)
    # After apply(), a covariate may be constant.
    spreads = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)
    step = 1e-3 / (speeds / spreads).max()
    low, high = (_split(values + sign * step * slopes, observed) for sign in (-1, 1))
    return Contrast(low, high, 2 * step, False)


class _Variables:
    """The variables of a model's formulas, in the observed rows."""

    def __init__(self, spec: Specification, observed: Covariates) -> None:
        self.observed = observed
        self.formulas = [d.formula for d in spec.sample.designs if d.formula]
        rows = spec.sample.sources()[spec.observed]
        columns = {
            name: column.reindex(rows).reset_index(drop=True)
            for design, values in zip(
                spec.data.designs, spec.data.covariates, strict=True
            )
            for name, column in _table(design, values, spec.data.sources()).items()
        }
        self.table = pd.DataFrame(columns, pd.RangeIndex(len(rows)))

    def evaluate(
        self, table: pd.DataFrame, factors: Mapping[str, Any] | None = None
    ) -> Array:
        """Return the covariates of both formulas, side by side."""
        return np.hstack([f.evaluate(table, factors) for f in self.formulas])

    def contrasts(self, dummy: bool) -> Iterator[tuple[str, Contrast]]:
        """Yield the contrasts of the factors' levels, then those of the numbers."""
        factors = {k: v for f in self.formulas for k, v in f.factors.items()}
        # The variables that change from level to level, with their factors' texts.
        texts: dict[Any, str] = {}
        for text in factors:
            if (variable := self._variable_of(text)) is not None:
                texts.setdefault(variable, text)
        for name, column in self.table.items():
            if name in texts:
                levels = factors[texts[name]]
            elif (
                column.infer_objects().dtype.kind in "OUb"
                and column.nunique() <= _MOST_LEVELS
            ):
                texts[name], levels = str(name), tuple(sorted(set(column), key=str))
            else:
                continue
            yield from self._changes(
                texts[name], {level: self._with_value(name, level) for level in levels}
            )
        for text, levels in factors.items():
            # A factor such as I(x > 0) changes with its number held.
            if any(v not in texts for f in self.formulas for v in f.variables_of(text)):
                yield from self._changes(
                    text, {level: self._with_level(text, level) for level in levels}
                )
        for name, column in self.table.items():
            if name in texts or column.infer_objects().dtype.kind not in "iuf":
                continue
            if dummy and column.isin([0, 1]).all():
                low, high = (self._with_value(name, end) for end in (0, 1))
                yield str(name), Contrast(low, high, 1, True)
            elif np.isnan(slopes := self._slopes(name)).any():
                yield (
                    str(name),
                    _derivative(self.observed, np.isnan(slopes))._replace(size=np.nan),
                )
            elif slopes.any():
                yield str(name), _derivative(self.observed, slopes)

    def _variable_of(self, factor: str) -> Any:
        """Return the variable that a factor is, or None if it is computed from some."""
        for name in self.table:
            word = (
                rf"""(?:{re.escape(str(name))}|Q\(['"]{re.escape(str(name))}['"]\))"""
            )
            if re.fullmatch(rf"{word}|C\({word}(?:,.*)?\)", factor):
                return name
        return None

    def _with_value(self, name: Any, value: Any) -> Covariates:
        """Return the covariates where a variable has one value in all rows."""
        changed = self.table.copy()
        changed[name] = [value] * len(changed)
        # The true rows go along, to show whether a term reads other rows than its own.
        true, values = np.split(self.evaluate(pd.concat([self.table, changed])), 2)
        if not np.allclose(true, self.evaluate(self.table), rtol=1e-9, atol=0):
            raise ValueError(
                f"A term of the formula uses a statistic of {name!r}, such as its "
                "mean, which would change with it. Use center() or standardize()."
            )
        return _split(values, self.observed)

    def _with_level(self, factor: str, level: Any) -> Covariates:
        """Return the covariates where a factor has one level in all rows."""
        values = pd.Series([level] * len(self.table), dtype=object)
        return _split(self.evaluate(self.table, {factor: values}), self.observed)

    def _changes(
        self, factor: str, by_level: Mapping[Any, Covariates]
    ) -> Iterator[tuple[str, Contrast]]:
        """Yield the changes from a factor's reference level to each other level."""
        columns = " ".join(c for f in self.formulas for c in f.info.column_names)
        names = {level: f"{factor}[T.{level}]" for level in by_level}
        # Patsy writes some levels by their repr.
        names |= {
            level: name
            for level in by_level
            if (name := f"{factor}[T.{level!r}]") in columns
        }
        unnamed = [level for level in by_level if names[level] not in columns]
        reference = min(
            unnamed or by_level,
            key=lambda level: np.hstack(by_level[level]).any(axis=0).sum(),
        )
        for level, covariates in by_level.items():
            if level != reference:
                yield names[level], Contrast(by_level[reference], covariates, 1, True)

    def _slopes(self, name: Any) -> Array:
        """Return the covariates' derivatives by a variable, with the factors held.

        They come from central differences. They are 0 at a jump, and NaN where they are
        infinite, as that of a square root is at 0.
        """
        values = self.table[name].to_numpy(dtype=float)
        # One table holds both sides, so that a term such as x - x.mean() keeps its
        # mean.
        both = pd.concat([self.table] * 2, ignore_index=True)
        factors = {
            k: v for f in self.formulas for k, v in f.factor_values(both).items()
        }

        def quotient(step: Array) -> Array:
            # A spline has no values outside its range.
            ends = np.clip([values - step, values + step], values.min(), values.max())
            both[name] = ends.ravel()
            low, high = np.split(self.evaluate(both, factors), 2)
            return (high - low) / np.maximum(ends[1] - ends[0], 1e-300)[:, None]

        # Each row takes smaller steps until two agree: the log of a skewed variable
        # needs far smaller ones in some rows than rounding allows in others.
        slopes = np.full(np.hstack(self.observed).shape, np.nan)
        negligible = (
            1e-7 * np.hstack(self.observed).std(axis=0) / max(values.std(), 1e-300)
        )
        for share in 10.0 ** np.arange(-5, -16, -2):
            step = np.maximum(share * values.std(), 1e-13 * np.abs(values))
            coarse, fine = quotient(4 * step), quotient(step)
            agree = np.abs(fine - coarse) <= 1e-4 * np.abs(fine) + negligible
            slopes = np.where(np.isnan(slopes) & agree, fine, slopes)
            if not np.isnan(slopes).any():
                break
        return np.where(
            np.isnan(slopes) & (np.abs(fine) > 3 * np.abs(coarse)), 0, slopes
        )


def _table(design: Design, covariates: Array, sources: Array) -> pd.DataFrame:
    """Return a design's variables, by the user's row numbers."""
    if design.formula is None:
        return pd.DataFrame()
    if design.variables is not None:
        return design.variables
    # Older files hold only the complete rows, in the user's order.
    training, known = design.formula.training, np.isfinite(covariates).all(axis=1)
    order = np.argsort(sources[known])
    built = design.formula.evaluate(training).to_numpy()
    if built.shape != covariates[known].shape or not np.allclose(
        built, covariates[known][order]
    ):
        raise ValueError(
            "Marginal effects need the variables of the formula, and these results "
            "lack some. Use apply() with a table that holds them for every row."
        )
    return training.set_axis(sources[known][order])
