"""Whether one fit is a special case of another."""

from __future__ import annotations

import numpy as np

from bdar_sm.distributions.nesting import Nesting, require_nested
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
    if small.info.digest != large.info.digest:
        lags = small.options.hold_back, large.options.hold_back
        remedy = (
            f"Give both hold_back={max(lags)}."
            if lags[0] != lags[1]
            else "Fit both to the same rows and columns."
        )
        raise ValueError(f"The models were not fitted to the same data. {remedy}")
    require_nested(
        restricted.df_model < full.df_model,
        "the restricted one does not have fewer parameters",
    )
    nesting = large.likelihood.nest(small.likelihood)
    _check_covariates(small, large)
    return nesting | _fixed_values(restricted, full, nesting)


def _check_covariates(small: Specification, large: Specification) -> None:
    """Check that the larger model's covariates span the smaller one's."""
    for i, (inner, outer) in enumerate(
        zip(small.data.designs, large.data.designs, strict=True)
    ):
        spanned = [name in outer.names for name in inner.names]
        if inner.names and not (small.removed or large.removed):
            inside, others = (
                m.sample.covariates[i][m.observed] for m in (small, large)
            )
            inside, basis = (
                inside - inside.mean(axis=0),
                np.linalg.qr(others - others.mean(axis=0))[0],
            )
            left = inside - basis @ (basis.T @ inside)
            spanned = list(
                np.linalg.norm(left, axis=0) < 1e-7 * np.linalg.norm(inside, axis=0)
            )
        for name, found in zip(inner.names, spanned, strict=True):
            require_nested(
                found,
                f"the full one lacks the covariate {name!r}, or has other values for "
                "it",
            )


def _fixed_values(restricted: Fit, full: Fit, nesting: Nesting) -> Nesting:
    """Check that whatever the full fit fixes, the restricted one does too."""
    held, names = restricted.fixed_params, restricted.spec.layout.names
    declared = {p.name: p for p in full.spec.layout.parameters}
    for name, value in full.fixed_params.items():
        alias = nesting.aliases.get(name, name)
        # A parameter that the restricted model lacks has the value that removes it.
        absent = nesting.values.get(name, declared[name].null)
        require_nested(
            (held.get(alias) if alias in names else absent) == value,
            f"only the full one fixes {name} at {value:g}",
        )
    on_boundary = any(
        min(held[p.name] - p.lower, p.upper - held[p.name]) < 1e-9
        for p in restricted.spec.layout.parameters
        if p.name in held and p.name not in full.fixed_params
    )
    return Nesting(on_boundary)


def embedding(restricted: Fit, full: Specification) -> list[float]:
    """Return a restricted fit as parameters of a larger variant or a higher order."""
    nesting = full.likelihood.nest(restricted.spec.likelihood)
    known = dict(zip(restricted.spec.layout.names, restricted.params, strict=True))
    known |= nesting.values
    return [known[nesting.aliases.get(name, name)] for name in full.layout.names]
