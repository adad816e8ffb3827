"""Model selection: fits of several variants, copulas or orders to the same data."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import pandas as pd

from bdar_sm.analysis import nested_pairs
from bdar_sm.analysis.comparison import Comparison
from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.core.messages import BoundaryWarning, warn
from bdar_sm.core.notes import about
from bdar_sm.core.unknown_keywords import (
    UnknownKeywordError,
    explains_keywords,
    keywords_of,
    passing_on,
)
from bdar_sm.data import intake
from bdar_sm.distributions.copulas.copula import Copula
from bdar_sm.distributions.registry import get_copula
from bdar_sm.estimation.likelihood.pair import VARIANTS
from bdar_sm.fitting.caveats import caveats
from bdar_sm.fitting.estimate import estimate
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.specification import Specification
from bdar_sm.inference.likelihood_ratio import (
    METHODS,
    has_chi2_test,
)
from bdar_sm.models.base import specification
from bdar_sm.models.bdar import BDAR1Model, BDARModel
from bdar_sm.models.model import DiscreteModel, wrap
from bdar_sm.models.ndarma import DARModel, NDARMAModel

Model = TypeVar("Model", bound=DiscreteModel)

# Adding a family to the registry must not change the default comparison.
_DEFAULT_COPULAS = ("frank", "gumbel", "clayton", "gaussian")
_ONLY_DAR = ("exog", "exog_persistence", "feedback")
_FIT_OPTIONS = ("cov_type", "cov_kwds")
_TEST_OPTIONS = ("method", "repetitions", "rng", "n_jobs", "progress")


def _several(values: Any) -> Iterable[Any]:
    return values if pd.api.types.is_list_like(values) else [values]


def _split(options: dict[str, Any]) -> dict[str, Any]:
    """Take the options of the fits and tests out of those of the model."""
    keys = *_FIT_OPTIONS, *_TEST_OPTIONS
    return {key: options.pop(key) for key in keys if key in options}


def _build(model_class: type[Model], endog: Any, **options: Any) -> Model:
    """Build a model; an unknown keyword may have been meant for the fits or tests."""
    with passing_on(model_class.__name__, options, [*_FIT_OPTIONS, *_TEST_OPTIONS]):
        return model_class(endog, **options)


def _template(endog: Any, options: dict[str, Any], **chosen: Any) -> BDARModel:
    if isinstance(endog, DiscreteModel) and not isinstance(endog, BDARModel):
        specification(endog).require_likelihood("A comparison by AIC or BIC")
    if not isinstance(endog, BDARModel):
        lagged = {"order", "hold_back"} & {*options, *chosen}
        return _build(BDARModel if lagged else BDAR1Model, endog, **chosen, **options)
    takes = keywords_of(BDARModel)
    for name in (name for name in options if name not in takes):
        raise UnknownKeywordError(
            type(endog).__name__, name, [*_FIT_OPTIONS, *_TEST_OPTIONS]
        )
    if options:
        raise TypeError(
            f"The model has its options already. Leave out {', '.join(options)}."
        )
    return endog


@explains_keywords
def compare_models(
    endog: Any, *, variants: Iterable[int] = (1, 2, 3, 4, 5), **options: Any
) -> Comparison:
    """Fit the paper's Models, and test every nested pair.

    Parameters
    ----------
    endog : DataFrame, array_like or BDARModel
        The two series, or a model whose other variants to fit.
    variants : sequence of int, default (1, 2, 3, 4, 5)
    **options
        Keywords of `BDARModel`; ``cov_type`` and ``cov_kwds`` for the fits; and
        ``method``, ``repetitions``, ``rng``, ``n_jobs`` and ``progress`` for `lr_test`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> from bdar_sm import compare_models, datasets, discretize
    >>> states = discretize(datasets.load_us_growth(), quantiles=3)
    >>> compare_models(states, variants=(1, 2, 3)).table["n_params"].tolist()
    [6, 6, 7]
    """
    if "variant" in options:
        raise TypeError(
            "compare_models fits several variants. Use variants=(...) in place of "
            "variant=."
        )
    variants = [
        check_choice(variant, "variant", VARIANTS) for variant in _several(variants)
    ]
    shared = _split(options)
    model = _template(endog, options, variant=1)
    specs = {v: specification(model).with_options(variant=v) for v in variants}
    headings = {variant: f"Model {variant}" for variant in specs}
    preamble = ["; ".join(f"Model {v}: {VARIANTS[v].description}" for v in specs) + "."]
    if model.order > 1:
        preamble.append(f"Order: {model.order}.")
    if families := {c.name for s in specs.values() for c in s.layout.copulas.values()}:
        preamble.append(f"Copula: {', '.join(sorted(families)).title()}.")
    return _compare(type(model), specs, headings, "variant", shared, preamble)


@explains_keywords
def compare_copulas(
    endog: Any, *, copulas: Iterable[str | Copula] = _DEFAULT_COPULAS, **options: Any
) -> Comparison:
    """Fit one variant with each copula family.

    Parameters
    ----------
    endog : DataFrame, array_like or BDARModel
        The two series, or a model to fit with other copulas.
    copulas : sequence of str or Copula
        By default Frank, Gumbel, Clayton and Gaussian; "joe" may be added.
    **options
        Keywords of `BDARModel`, and ``cov_type`` and ``cov_kwds`` for the fits.

    Returns
    -------
    Comparison
        The families are not nested, so it has no tests.

    Examples
    --------
    >>> from bdar_sm import compare_copulas, datasets, discretize
    >>> states = discretize(datasets.load_us_growth(), quantiles=3)
    >>> list(compare_copulas(states, variant=2).results)
    ['frank', 'gumbel', 'clayton', 'gaussian']
    """
    if "copula" in options:
        raise TypeError(
            "compare_copulas fits several families. Use copulas=(...) in place of "
            "copula=."
        )
    shared = _split(options)
    model = _template(endog, options)
    spec = specification(model)
    if not spec.layout.copulas:
        raise ValueError(
            f"Variant {model.variant} has no copula. Choose another variant."
        )
    specs: dict[str, Specification] = {}
    for copula in _several(copulas):
        if (name := get_copula(copula).name) in specs:
            raise ValueError(f"Two copulas are named {name!r}. Give each its own name.")
        specs[name] = spec.with_options(copula=copula)
    return _compare(
        type(model), specs, {name: name for name in specs}, "copula", shared
    )


@explains_keywords
def select_order(
    endog: Any, max_p: int = 4, max_q: int = 0, **options: Any
) -> Comparison:
    """Fit every order of a model of one series or of a pair, on a common sample.

    Parameters
    ----------
    endog : Series, DataFrame or array_like
        One series, or two.
    max_p : int, default 4
    max_q : int, default 0
        The highest orders. The lowest are 0, but p is 1 for a pair, and with
        ``exog_persistence``. A pair has no q.
    **options
        Keywords of `DARModel`, `NDARMAModel` or `BDARModel`, whose ``hold_back``
        defaults to `max_p`, and those for the fits and tests as in `compare_models`.

    Returns
    -------
    Comparison
        Its keys are p if `max_q` is 0, and otherwise (p, q). Use ``best("bic")``.

    Examples
    --------
    >>> from bdar_sm import NDARMAProcess, select_order
    >>> series = NDARMAProcess([0.2, 0.5, 0.3], phi=[0.4, 0.3]).simulate(500, rng=0)
    >>> int(select_order(series, 2).table["bic"].idxmin())
    2
    """
    shared = _split(options)
    highest = check_int(max_p, "max_p", 0), check_int(max_q, "max_q", 0)
    if "order" in options:
        raise TypeError(
            "select_order fits several orders. Use max_p= in place of order=."
        )
    if intake.series_table(endog, options).shape[1] > 1:
        return _select_pair_order(endog, *highest, options, shared)
    if max_q and (taken := [key for key in _ONLY_DAR if key in options]):
        raise TypeError(f"{taken[0]} goes with DAR models only. Use max_q=0.")
    model = (
        _build(NDARMAModel, endog, order=highest, **options)
        if max_q
        else _build(DARModel, endog, order=max_p, **options)
    )
    lowest = int(options.get("exog_persistence") is not None)
    orders = itertools.product(range(lowest, max_p + 1), range(max_q + 1))
    specs = {
        (p, q) if max_q else p: specification(model).with_options(p=p, q=q)
        for p, q in orders
    }
    headings = {
        key: next(spec.options.labels(spec.data)) for key, spec in specs.items()
    }
    return _compare(type(model), specs, headings, "order", shared)


def _select_pair_order(
    endog: Any, max_p: int, max_q: int, options: dict[str, Any], shared: dict[str, Any]
) -> Comparison:
    if max_q:
        raise ValueError("A pair has no past innovations. Use max_q=0, or one series.")
    order = check_int(max_p, "max_p")
    spec = specification(_build(BDARModel, endog, order=order, **options))
    specs = {p: spec.with_options(order=p) for p in range(1, max_p + 1)}
    headings = {p: f"BDAR({p})" for p in specs}
    return _compare(
        BDARModel, specs, headings, "order", shared, [*spec.options.notes()]
    )


def _compare(
    model_class: type[DiscreteModel],
    specs: Mapping[Any, Specification],
    headings: Mapping[Any, str],
    kind: str,
    options: Mapping[str, Any],
    preamble: Sequence[str] = (),
) -> Comparison:
    """Fit the specifications, which differ in their `kind`, and test nested pairs."""
    if not specs:
        raise ValueError(f"There is nothing to compare. Give at least one {kind}.")
    check_choice(options.get("method", "chi2"), "method", METHODS)
    fitting = {key: options[key] for key in _FIT_OPTIONS if key in options}
    fits = {key: estimate(spec, **fitting) for key, spec in specs.items()}
    nested = nested_pairs.find(fits)
    for small, large in sorted(nested, key=lambda pair: fits[pair[1]].df_model):
        # No search is sure of the highest maximum, but it can be sure of this much.
        worse = fits[small].objective > fits[large].objective + 1e-5
        if worse and has_chi2_test(fits[small], fits[large]):
            start = specs[large].likelihood.embed(
                specs[small].likelihood, fits[small].params
            )
            fits[large] = estimate(specs[large], None, start, **fitting)
    notes = _warn({headings[key]: fit for key, fit in fits.items()})
    testing = {key: options[key] for key in _TEST_OPTIONS if key in options}
    tests, untested = nested_pairs.run_tests(fits, nested, **testing)
    results = {key: wrap(model_class, fit) for key, fit in fits.items()}
    return Comparison(results, tests, headings, kind, preamble, notes + untested)


def _warn(fits: Mapping[str, Fit]) -> list[str]:
    """Warn once of all bounds, and of each other problem; return the latter."""
    bounded: list[str] = []
    notes: list[str] = []
    for heading, fit in fits.items():
        for category, message in caveats(fit).items():
            if category is BoundaryWarning:
                bounded.append(f"{heading} ({', '.join(fit.names(fit.at_bound))})")
            else:
                notes.append(about(heading, message))
                warn(notes[-1], category)
    if bounded:
        warn(
            f"At a bound, with no standard error: {'; '.join(bounded)}.",
            BoundaryWarning,
        )
    return notes
