"""Whether one fit is a special case of another."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.distributions.mechanism import Persistence
from bdar_sm.distributions.nesting import Nesting, NotNestedError, require_nested
from bdar_sm.distributions.regression import Regressor
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.specification import Specification


def nest(restricted: Fit, full: Fit) -> Nesting:
    """Return the restriction that turns the full model into the restricted one.

    Raises
    ------
    NotNestedError
        If there is none.
    ValueError
        If the fits are to different data.
    """
    small, large = restricted.spec, full.spec
    if small.likelihood.staged != large.likelihood.staged:
        raise NotNestedError(
            "An MDARModel can be tested only against another. Compare their forecasts "
            "with backtest()."
        )
    if small.info.digest != large.info.digest:
        remedy = other_data_remedy([small, large])
        raise ValueError(f"The models were not fitted to the same data. {remedy}")
    require_nested(
        small.options.absorbing == large.options.absorbing,
        "they have different absorbing states",
    )
    require_nested(
        restricted.df_model < full.df_model,
        "the restricted one does not have fewer parameters",
    )
    if not same_penalty(restricted, full):
        raise NotNestedError(
            "The models are not nested: their penalties differ. Give both the same "
            "shrinkage= and states=, or compare their forecasts with backtest()."
        )
    nesting = large.likelihood.nest(small.likelihood)
    for (inner, kind), (outer, _) in zip(
        small.likelihood.regressions, large.likelihood.regressions, strict=True
    ):
        if inner.covariates or outer.covariates:
            _check_regression(restricted, full, (inner, outer), kind)
    return nesting | _fixed_values(restricted, full, nesting)


def other_data_remedy(specs: Sequence[Specification]) -> str:
    """Say how to give some models the same observations."""
    lags, who = (
        {z.options.hold_back for z in specs},
        "both" if len(specs) == 2 else "all",
    )
    if len(lags) == 1:
        return f"Fit {who} to the same rows and columns, with the states in one order."
    pair = len(specs[0].data.names) == 2
    return f"Give {who} hold_back={max(lags)}." + pair * (
        " For a pair, use BDARModel at every order."
    )


def same_penalty(a: Fit, b: Fit) -> bool:
    """Say whether two fits have no shrinkage, or the same over as many states."""
    sizes = [[len(s.labels) for s in z.spec.likelihood.supports] for z in (a, b)]
    return a.shrinkage == b.shrinkage and (not a.shrinkage or sizes[0] == sizes[1])


def _columns(
    specs: Sequence[Specification], covariates: Sequence[Sequence[Regressor]], kind: int
) -> list[Array]:
    """Return each model's values of its covariates, on rows that show how they relate.

    Those are the observed rows, then a row for each state that a lag can have.
    """
    names = [spec.data.designs[kind].names for spec in specs]
    if any(spec.removed for spec in specs):
        # Only the names are left to go by.
        every = np.array(sorted({*names[0], *names[1], ""}))
        tables = [(every[:, None] == np.array(own, dtype=str)) * 1.0 for own in names]
    else:
        tables = [spec.sample.covariates[kind][spec.observed] for spec in specs]
    matrices = []
    for spec, table, own in zip(specs, tables, covariates, strict=True):
        supports = spec.likelihood.supports
        series = np.repeat(range(len(supports)), [len(s.seen) for s in supports])
        rows = np.vstack([table, table[:1].repeat(len(series), axis=0)])
        for i in (c.lag_of for c in own if c.lag_of is not None):
            values = supports[i].seen - (len(supports[i].labels) - 1) / 2
            lag = np.full(len(rows), values[0])
            lag[len(table) :][series == i] = values
            rows = np.column_stack([rows, lag])
        matrices.append(rows)
    return matrices


def _check_regression(
    restricted: Fit, full: Fit, parts: Sequence[Margin | Persistence], kind: int
) -> None:
    """Check that the full fit's part can form every index that the restricted one can.

    The two may have other names, units or origins for the same covariates.
    """
    inner, outer = parts
    small, large = _columns(
        [restricted.spec, full.spec], [p.covariates for p in parts], kind
    )
    values = np.array(
        [restricted.fixed_params.get(n, np.nan) for n in inner.slope_names]
    )
    # The restricted index is any mix of its free covariates, plus a known offset.
    free = np.isnan(values)
    wanted = np.column_stack([small[:, free], small @ np.nan_to_num(values)])
    names = [
        c.name for c, own in zip(inner.covariates, values, strict=True) if np.isnan(own)
    ]
    names += [
        ", ".join(
            c.name
            for c, own in zip(inner.covariates, values, strict=True)
            if abs(own) > 0
        )
    ]
    sizes, spreads = wanted.std(axis=0), large.std(axis=0)
    basis = (large - large.mean(axis=0)) / spreads
    mix = np.linalg.lstsq(basis, wanted - wanted.mean(axis=0), rcond=None)[0]
    left = (wanted - wanted.mean(axis=0) - basis @ mix).std(axis=0)
    for name, spanned in zip(names, left <= 1e-7 * sizes, strict=True):
        require_nested(
            spanned,
            f"the full one lacks the covariate {name!r}, or has other values for it",
        )
    shifts = wanted.mean(axis=0) - large.mean(axis=0) / spreads @ mix
    rows = dict(zip(outer.slope_names, zip(mix, spreads, strict=True), strict=True))
    for p in outer.parameters:
        if p.covariate is not None and p.name in full.fixed_params:
            value = full.fixed_params[p.name]
            needed, target = shifts, np.zeros(len(sizes))
            if p.covariate:
                needed, spread = rows[p.name]
                target[-1] = value * spread
            require_nested(
                (np.abs(needed - target) <= 1e-6 * sizes).all(),
                f"only the full one fixes {p.name} at {value:g}",
            )


def _fixed_values(restricted: Fit, full: Fit, nesting: Nesting) -> Nesting:
    """Check that whatever the full fit fixes, slopes apart, the restricted one does."""
    held, names = restricted.fixed_params, restricted.spec.layout.names
    declared = {p.name: p for p in full.spec.layout.parameters}
    for name, value in full.fixed_params.items():
        others = nesting.absorbed.get(name) if value == 0 else None
        if declared[name].covariate or (
            others
            and full.fixed_params.keys().isdisjoint(others.free)
            and all(held.get(slope) == 0 for slope in others.zero)
        ):
            continue
        alias = nesting.aliases.get(name, name)
        # A parameter that the restricted model lacks has the value that removes it.
        absent = nesting.values.get(name, declared[name].null)
        why = (
            ", as it must with feedback on two states (to test the feedback, fix at 0 "
            "only the coefficients of the other series' lag, with fit_constrained)"
        ) * (name not in full.constraints)
        require_nested(
            (held.get(alias) if alias in names else absent) == value,
            f"only the full one fixes {name} at {value:g}{why}",
        )
    on_boundary = any(
        min(held[p.name] - p.lower, p.upper - held[p.name]) < 1e-9
        for p in restricted.spec.layout.parameters
        if p.name in held and p.name not in full.fixed_params
    )
    return Nesting(on_boundary)
