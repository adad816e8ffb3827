"""Whether one fit is a special case of another, and the test between them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bdar_sm.core.messages import warn
from bdar_sm.distributions.coupling import Common, Dependent, Independent
from bdar_sm.estimation.pair import PairLikelihood
from bdar_sm.estimation.single import SingleLikelihood
from bdar_sm.models.hypothesis import HypothesisTest

if TYPE_CHECKING:
    from bdar_sm.models.model import DiscreteModel
    from bdar_sm.models.results import DiscreteResults


class NotNestedError(ValueError):
    """The restricted model is no special case of the full one."""


def _require(condition: bool | np.bool_, reason: str) -> None:
    if not condition:
        raise NotNestedError(
            f"The models are not nested: {reason}. Put the restricted model first, or "
            "compare them by AIC or BIC."
        )


def on_boundary(restricted: DiscreteResults, full: DiscreteResults) -> bool:
    """Check that two fits are nested, and say whether the null is on a boundary."""
    small, large = restricted.model, full.model
    if small._facts.digest != large._facts.digest:
        lags = small._options.hold_back, large._options.hold_back
        remedy = (
            f"Give both hold_back={max(lags)}."
            if lags[0] != lags[1]
            else "Fit both to the same rows and columns."
        )
        raise ValueError(f"The models were not fitted to the same data. {remedy}")
    _require(
        restricted.df_model < full.df_model,
        "the restricted one does not have fewer parameters",
    )
    edges = [_margins(small, large), _fixed(restricted, full)]
    _covariates(small, large)
    inner, outer = small._likelihood, large._likelihood
    if isinstance(inner, PairLikelihood) and isinstance(outer, PairLikelihood):
        _require(
            inner.feedback <= outer.feedback, "only the restricted one has feedback"
        )
        phis = [len(set(side.parts.persistence)) for side in (inner, outer)]
        _require(
            phis[0] <= phis[1], "only the restricted one has a phi for each series"
        )
        edges.append(
            _coupling(inner.parts.innovation, outer.parts.innovation, "innovations")
        )
        edges.append(
            _coupling(inner.parts.mechanism, outer.parts.mechanism, "mechanisms")
        )
    else:
        assert isinstance(inner, SingleLikelihood)
        assert isinstance(outer, SingleLikelihood)
        _require(
            inner.order <= outer.order and inner.q <= outer.q,
            "the restricted one has a higher order",
        )
        edges.append((inner.order, inner.q) != (outer.order, outer.q))
    return any(edges)


def _coupling(inner: Independent, outer: Independent, what: str) -> bool:
    if not isinstance(outer, Dependent):
        _require(type(inner) is type(outer), f"their {what} are tied in different ways")
        return False
    copula = outer.copula
    if isinstance(inner, Dependent):
        _require(
            type(inner.copula) is type(copula) and inner.copula.bounds == copula.bounds,
            f"their {what} have different copulas",
        )
        return False
    if isinstance(inner, Common):
        _require(
            outer.limit < np.inf, f"{copula!r} is not known to reach perfect dependence"
        )
        return True
    return copula.independence in copula.bounds


def _margins(small: DiscreteModel, large: DiscreteModel) -> bool:
    edge = False
    for pair, support in zip(
        zip(small._options.margins, large._options.margins, strict=True),
        large._likelihood.supports,
        strict=True,
    ):
        edge |= pair == ("poisson", "negative_binomial")
        # A binomial is one of the categorical margins, but its logit is not theirs.
        plain = not (
            small._data.designs[0].names or getattr(small._options, "feedback", False)
        )
        sizes = {
            len(s.labels)
            for s in small._likelihood.supports
            if s.series == support.series
        }
        inside = (
            pair == ("binomial", "categorical")
            and plain
            and sizes == {len(support.seen)}
        )
        _require(
            pair[0] == pair[1] or pair == ("poisson", "negative_binomial") or inside,
            f"{support.series!r} has the margins {pair[0]} and {pair[1]}",
        )
    return edge


def _covariates(small: DiscreteModel, large: DiscreteModel) -> None:
    for i, (inner, outer) in enumerate(
        zip(small._data.designs, large._data.designs, strict=True)
    ):
        spanned = [name in outer.names for name in inner.names]
        if inner.names and not (small._removed or large._removed):
            own, others = (m._sample.covariates[i][m._counted] for m in (small, large))
            own, basis = (
                own - own.mean(axis=0),
                np.linalg.qr(others - others.mean(axis=0))[0],
            )
            left = own - basis @ (basis.T @ own)
            spanned = list(
                np.linalg.norm(left, axis=0) < 1e-7 * np.linalg.norm(own, axis=0)
            )
        for name, found in zip(inner.names, spanned, strict=True):
            _require(
                found,
                f"the full one lacks the covariate {name!r}, or has other values for "
                "it",
            )


def _fixed(restricted: DiscreteResults, full: DiscreteResults) -> bool:
    """Check that whatever the full fit fixes, the restricted one does too."""
    inner, names = restricted.fixed_params, restricted.model.param_names
    declared = {p.name: p for p in full.model._layout.parameters}
    for name, value in full.fixed_params.items():
        # A parameter that the restricted model lacks is at its null value there.
        common = name == "delta_mechanism" and restricted.model._options.variant == 2
        null = 0.0 if ".L" in name else declared[name].null
        held = inner.get(name) if name in names or common else null
        _require(held == value, f"only the full one fixes {name} at {value:g}")
    return any(
        min(inner[p.name] - p.lower, p.upper - inner[p.name]) < 1e-9
        for p in restricted.model._layout.parameters
        if p.name in inner and p.name not in full.fixed_params
    )


def embedding(restricted: DiscreteResults, model: DiscreteModel) -> list[float]:
    """Return a restricted fit as parameters of a larger variant or a higher order."""
    known = dict(zip(restricted.model.param_names, restricted.params, strict=True))
    values = {p.name: 0.0 for p in model._layout.parameters}
    for part in model._layout.parts:
        if isinstance(part, Dependent):
            common = restricted.model.variant == 2
            values[part.parameters[0].name] = (
                part.limit if common else part.copula.independence
            )
    small, large = restricted.model._likelihood, model._likelihood
    if isinstance(small, PairLikelihood) and isinstance(large, PairLikelihood):
        for inner, outer in zip(
            small.parts.persistence, large.parts.persistence, strict=True
        ):
            known |= {
                b.name: known[a.name]
                for a, b in zip(inner.parameters, outer.parameters, strict=True)
            }
    return [known.get(name, value) for name, value in values.items()]


def chi2_test(restricted: DiscreteResults, full: DiscreteResults) -> HypothesisTest:
    """Return the likelihood ratio test with its chi-squared p-value."""
    for results in (restricted, full):
        if not hasattr(results, "_require_maximum"):
            raise TypeError(
                f"The test compares two results of fit(), not {type(results).__name__}."
            )
        results._require_maximum("A likelihood ratio test")
    edge = on_boundary(restricted, full)
    gain, df = 2 * (full.llf - restricted.llf), full.df_model - restricted.df_model
    notes = []
    if edge:
        notes.append(
            "The null lies on the boundary of the full model, so the chi-squared "
            "p-value is only an approximation. Use method='bootstrap'."
        )
    elif restricted.at_bound or full.at_bound:
        notes.append(
            "Some estimates lie at a bound, so the chi-squared p-value is only an "
            "approximation. Use method='bootstrap'."
        )
    if {restricted.cov_type, full.cov_type} != {"nonrobust"}:
        notes.append(
            "Unlike the robust standard errors, this test takes the full model to be "
            "right."
        )
    if gain < -2e-3:
        warn(
            "The full model fits worse than the restricted one, so it is not at its "
            "maximum. Fit it again with start_params near the restricted estimates.",
            ConvergenceWarning,
        )
    statistic = max(gain, 0.0)
    null = f"{restricted._name} within {full._name}"
    return HypothesisTest(
        "Likelihood ratio test",
        null,
        statistic,
        df,
        float(stats.chi2.sf(statistic, df)),
        "chi2",
        edge,
        None,
        notes,
    )
