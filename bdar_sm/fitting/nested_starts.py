"""A search that also leaves from smaller models' fits, so as not to end below them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.estimation.information import invert_information
from bdar_sm.estimation.optimize.search import Estimate, MultiStart
from bdar_sm.estimation.starts.pair_starts import LONG
from bdar_sm.fitting.specification import Specification

# A smaller model's fit is a further start if it is at most this far below.
_CLOSE = 3
# The model without local moves is not even fitted if Wald's statistic is above this.
_DECISIVE = 60


def solve(
    spec: Specification,
    search: MultiStart,
    starts: Sequence[Array],
    maxiter: int,
    solved: dict[Any, Estimate] | None = None,
) -> Estimate:
    """Find one sample's maximum; `starts` lists any further coordinates to try.

    `solved` holds the smaller models' maxima so far, since several models share them.
    """
    found = search.solve(np.array(starts)[:, None] if starts else None, maxiter=maxiter)
    layout, further, solved = spec.layout, [], {} if solved is None else solved
    for changes in _smaller_models(spec, search, found):
        options = replace(spec.options, **changes)
        small = Specification.build(spec.data, options, spec.likelihood.supports)
        aliases = spec.likelihood.nest(small.likelihood).aliases
        names = (aliases.get(name, name) for name in layout.names)
        values = dict(zip(names, search.fixed[0], strict=True))
        fixed = np.array([values.get(name, np.nan) for name in small.layout.names])
        lower = MultiStart(
            small.likelihood, small.counts, fixed=small.likelihood.hold(fixed)
        )
        least = found.llf + found.penalty - _CLOSE
        if (key := (*small.layout.names, fixed.tobytes())) not in solved:
            climbed = lower.climb(maxiter)
            smallest = not (
                options.lower_order() or any(options.local) or options.feedback
            )
            if smallest and climbed.converged and climbed.value < least - _CLOSE:
                continue  # moving it to its edges would not bring it near
            solved[key] = solve(small, lower, [], maxiter, solved)
        rival = solved[key]
        if rival.llf + rival.penalty > least:
            params = small.layout.to_params(rival.x[0])
            x = layout.from_params(spec.likelihood.embed(small.likelihood, params))
            further.append(layout.clip(x))
    if not further:
        return found
    points = np.array([*starts, found.x[0], *further])[:, None]
    return search.solve(points, maxiter=maxiter)


def _smaller_models(
    spec: Specification, search: MultiStart, found: Estimate
) -> Iterator[dict[str, Any]]:
    """Yield the options of the smaller models that may lead to a higher maximum."""
    doubtful = search.restarted or spec.nobs < LONG
    if doubtful and (changes := spec.options.lower_order()):
        yield changes
    if spec.options.feedback:
        yield {"feedback": False}
    layout = spec.layout
    reach = layout.flags(spec.likelihood.draws)
    free_reach = reach & np.isnan(search.fixed[0])
    if not free_reach.any():
        return
    # With no reach, few moves inform the coefficients, and a copula can hide the
    # maximum at which they separate those moves.
    no_reach = (layout.to_params(found.x[0])[free_reach] == 0).any()
    if no_reach and layout.coefficients.any() and spec.options.independent():
        yield spec.options.independent()
    if found.converged[0] and not layout.coefficients.any():
        values = layout.to_params(found.x[0])[reach]
        errors = np.linalg.norm(
            invert_information(search, found).root[0, reach], axis=1
        )
        regular = (errors > 0) & (values > 0)
        z = np.log(values[regular]) * values[regular] / errors[regular]
        if z @ z > _DECISIVE:
            return
    yield {"local": (False,) * len(spec.options.local)}
