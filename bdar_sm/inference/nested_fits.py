"""Whether one fit is a special case of another, as a likelihood ratio test needs.

Four things must hold. The fits have the same observations and penalty; each part of the
full model contains that of the restricted one; the full model's covariates span the
restricted one's; and whatever the full fit fixes, the restricted one fixes too.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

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
    if type(small.estimator) is not type(large.estimator):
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
    for (inner, design), (outer, _) in zip(
        small.likelihood.regressions, large.likelihood.regressions, strict=True
    ):
        if inner.covariates or outer.covariates:
            _check_regression(restricted, full, (inner, outer), design)
    return nesting | _fixed_values(restricted, full, nesting)


def other_data_remedy(specs: Sequence[Specification]) -> str:
    """Say how to give some models the same observations."""
    hold_backs = {spec.options.hold_back for spec in specs}
    who = "both" if len(specs) == 2 else "all"
    if len(hold_backs) == 1:
        return f"Fit {who} to the same rows and columns, with the states in one order."
    remedy = f"Give {who} hold_back={max(hold_backs)}."
    if len(specs[0].data.names) == 2:
        remedy += " For a pair, use BDARModel at every order."
    return remedy


def same_penalty(a: Fit, b: Fit) -> bool:
    """Say whether two fits have no shrinkage, or the same over as many states."""
    sizes = [[len(s.labels) for s in fit.spec.likelihood.supports] for fit in (a, b)]
    return a.shrinkage == b.shrinkage and (not a.shrinkage or sizes[0] == sizes[1])


def _columns(
    specs: Sequence[Specification],
    covariates: Sequence[Sequence[Regressor]],
    design: int,
) -> list[Array]:
    """Return each model's values of its covariates, on rows that show how they relate.

    Those are the observed rows, then a row for each state that a lag can have. `design`
    is 0 for the covariates of the margins, and 1 for those of persistence.
    """
    names = [spec.data.designs[design].names for spec in specs]
    if any(spec.removed for spec in specs):
        # Only the names are left to go by.
        every = np.array(sorted({*names[0], *names[1], ""}))
        tables = [
            (every[:, None] == np.array(columns, dtype=str)).astype(float)
            for columns in names
        ]
    else:
        tables = [spec.sample.covariates[design][spec.observed] for spec in specs]
    matrices = []
    for spec, table, regressors in zip(specs, tables, covariates, strict=True):
        supports = spec.likelihood.supports
        series = np.repeat(range(len(supports)), [len(s.seen) for s in supports])
        rows = np.vstack([table, table[:1].repeat(len(series), axis=0)])
        for i in (c.lag_of for c in regressors if c.lag_of is not None):
            values = supports[i].seen - (len(supports[i].labels) - 1) / 2
            lag = np.full(len(rows), values[0])
            lag[len(table) :][series == i] = values
            rows = np.column_stack([rows, lag])
        matrices.append(rows)
    return matrices


def _check_regression(
    restricted: Fit, full: Fit, parts: Sequence[Margin | Persistence], design: int
) -> None:
    """Check that the full fit's part can form every linear index that the other can.

    The two may have other names, units or origins for the same covariates. So each of
    the restricted fit's is regressed on the full fit's, and must leave no residual.
    """
    inner, outer = parts
    small, large = _columns(
        [restricted.spec, full.spec], [part.covariates for part in parts], design
    )
    slopes = np.array(
        [restricted.fixed_params.get(n, np.nan) for n in inner.slope_names]
    )
    # The restricted index is any mix of its free covariates, plus the offset that those
    # with fixed slopes give. That offset is the last of the targets.
    free = np.isnan(slopes)
    targets = np.column_stack([small[:, free], small @ np.nan_to_num(slopes)])
    names = [covariate.name for covariate in inner.covariates]
    names = [*compress(names, free), ", ".join(compress(names, np.abs(slopes) > 0))]

    target_sd, basis_sd = targets.std(axis=0), large.std(axis=0)
    centred = targets - targets.mean(axis=0)
    basis = (large - large.mean(axis=0)) / basis_sd
    weights = np.linalg.lstsq(basis, centred, rcond=None)[0]
    residual_sd = (centred - basis @ weights).std(axis=0)
    for name, spanned in zip(names, residual_sd <= 1e-7 * target_sd, strict=True):
        require_nested(
            spanned,
            f"the full one lacks the covariate {name!r}, or has other values for it",
        )

    # Those regressions must not need a coefficient that the full fit fixes otherwise.
    intercepts = targets.mean(axis=0) - large.mean(axis=0) / basis_sd @ weights
    for parameter in outer.parameters:
        if parameter.covariate is None or parameter.name not in full.fixed_params:
            continue
        value = full.fixed_params[parameter.name]
        needed, allowed = intercepts, np.zeros(len(target_sd))
        if parameter.covariate:  # a slope, and not a threshold or a constant
            j = outer.slope_names.index(parameter.name)
            needed, allowed[-1] = weights[j], value * basis_sd[j]
        require_nested(
            (np.abs(needed - allowed) <= 1e-6 * target_sd).all(),
            f"only the full one fixes {parameter.name} at {value:g}",
        )


def _fixed_values(restricted: Fit, full: Fit, nesting: Nesting) -> Nesting:
    """Check that whatever the full fit fixes, slopes apart, the restricted one does.

    The result says whether the restricted fit fixes anything more at a bound.
    """
    held, names = restricted.fixed_params, restricted.spec.layout.names
    declared = {p.name: p for p in full.spec.layout.parameters}
    for name, value in full.fixed_params.items():
        # A value of 0 is no restriction if other, free parameters can do its work.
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
        why = ""
        if name not in full.constraints:
            why = (
                ", as it must with feedback on two states (to test the feedback, fix "
                "at 0 only the coefficients of the other series' lag, with "
                "fit_constrained)"
            )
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
