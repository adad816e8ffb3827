"""The public functions that return a `Comparison`.

`compare` takes fits that the user has made. `compare_models`, `compare_copulas` and
`select_order` each vary one option of a model, and leave the fitting and the testing to
`_fit_and_compare`.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import pandas as pd

from bdar_sm.analysis.comparison import (
    Comparison,
    copula_names,
    distinct_labels,
)
from bdar_sm.analysis.lr_tests import Results, nested_pairs, run_tests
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
from bdar_sm.data.time.periods import label
from bdar_sm.data.types import RandomSource, TableLike
from bdar_sm.distributions.copulas.copula import Copula
from bdar_sm.distributions.registry import get_copula
from bdar_sm.estimation.likelihood.pair import VARIANTS
from bdar_sm.fitting.estimate import estimate
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.notes.caveats import caveats
from bdar_sm.fitting.specification import Specification
from bdar_sm.inference.likelihood_ratio import METHODS, has_chi2_test
from bdar_sm.inference.notes import by_model
from bdar_sm.models.base import specification
from bdar_sm.models.bdar import BDAR1Model, BDARModel
from bdar_sm.models.model import DiscreteModel, wrap
from bdar_sm.models.ndarma import DARModel, NDARMAModel
from bdar_sm.models.results import is_results, unwrap

Model = TypeVar("Model", bound=DiscreteModel)

# Listed here, so that adding a family to the registry does not change the default.
_DEFAULT_COPULAS = ("frank", "gumbel", "clayton", "gaussian")
_DAR_ONLY_KEYWORDS = ("exog", "exog_persistence", "feedback")
_FIT_KEYWORDS = ("cov_type", "cov_kwds")
_TEST_KEYWORDS = ("method", "repetitions", "rng", "n_jobs", "progress")
_FIT_AND_TEST_KEYWORDS = (*_FIT_KEYWORDS, *_TEST_KEYWORDS)
# What to tell a user who gives one value for the option that a function varies.
_VARIED = {
    "variant": "compare_models fits several variants. Use variants=(...)",
    "copula": "compare_copulas fits several families. Use copulas=(...)",
    "order": "select_order fits several orders. Use max_p=",
}


@explains_keywords
def compare(
    results: Iterable[Results] | Mapping[Any, Results],
    *,
    method: str = "chi2",
    repetitions: int = 999,
    rng: RandomSource = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> Comparison:
    """Put fits that you have made side by side, and test the pairs that are nested.

    The fits may differ in any way: variant, copula, order, covariates, options or data.
    Nothing is fitted again. Where they are not all to the same rows, no criterion is
    marked as the best, and only pairs with the same rows are tested.

    Parameters
    ----------
    results : list or dict of results
        The keys of a dict head the columns. Those of a list are named for their models.
    method, repetitions, rng, n_jobs, progress
        For the likelihood ratio tests; see `lr_test`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> from bdar_sm import BDAR1Model, compare, datasets, discretize
    >>> states = discretize(datasets.load_us_growth(), quantiles=5)
    >>> plain, local = BDAR1Model(states).fit(), BDAR1Model(states, local=True).fit()
    >>> comparison = compare({"Plain": plain, "Local": local})
    >>> comparison.lr_tests["statistic"].round(1).to_dict()
    {('Plain', 'Local'): 92.3}
    """
    named = _named_results(results)
    fits = {key: unwrap(value) for key, value in named.items()}
    headings = {key: label(key) for key in named}
    if len(set(headings.values())) < len(headings):
        raise ValueError(f"Some of the names {list(named)} print alike. Rename them.")
    pairs = nested_pairs(fits)
    tests, untested = run_tests(
        fits, pairs, method, repetitions, rng, n_jobs=n_jobs, progress=progress
    )
    by_heading = {headings[key]: fit for key, fit in fits.items()}
    # A user's heading may not say which model it is, so the preamble does.
    preamble = [
        f"{heading}: {fit.label}."
        for heading, fit in by_heading.items()
        if not heading.startswith(fit.label)
    ]
    preamble += by_model(by_heading, _copula_notes)
    return Comparison(named, tests, headings, "model", preamble, untested)


def _named_results(results: Any) -> dict[Hashable, Results]:
    """Check the argument of `compare`, and name the results if they come as a list."""
    if is_results(results) or not isinstance(results, Iterable):
        raise TypeError(
            "compare needs a list or a dict of results, such as compare([a, b]), not "
            f"one {type(results).__name__}."
        )
    named = dict(results.items()) if hasattr(results, "items") else None
    values = list(results if named is None else named.values())
    if not values:
        raise ValueError("There is nothing to compare. Give at least one fit.")
    if wrong := [type(value).__name__ for value in values if not is_results(value)]:
        raise TypeError(
            f"compare needs results of bdar_sm's models, not {wrong[0]}. "
            "Give each model's fit(), or use compare_models() on data."
        )
    if named is not None:
        return named
    return dict(zip(distinct_labels(list(map(unwrap, values))), values, strict=True))


def _copula_notes(fit: Fit) -> list[str]:
    """Name a fit's copula families, if it has any."""
    families = list(dict.fromkeys(map(str.title, copula_names(fit.spec))))
    if len(families) < 2:
        return [f"The copula is {name}." for name in families]
    return ["The innovations' copula is {}, and the mechanisms' {}.".format(*families)]


@explains_keywords
def compare_models(
    endog: TableLike | BDARModel,
    *,
    variants: Iterable[int] = (1, 2, 3, 4, 5),
    **options: Any,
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
    for_model = _model_options(options, varied="variant")
    variants = [
        check_choice(variant, "variant", VARIANTS) for variant in _as_list(variants)
    ]
    model = _pair_model(endog, for_model, variant=1)
    specs = {
        variant: specification(model).with_options(variant=variant)
        for variant in variants
    }
    headings = {variant: f"Model {variant}" for variant in specs}
    descriptions = [f"{headings[key]}: {VARIANTS[key].description}" for key in specs]
    preamble = ["; ".join(descriptions) + "."]
    if model.order > 1:
        preamble.append(f"Order: {model.order}.")
    if families := {name for spec in specs.values() for name in copula_names(spec)}:
        preamble.append(f"Copula: {', '.join(sorted(families)).title()}.")
    return _fit_and_compare(model, specs, headings, "variant", options, preamble)


@explains_keywords
def compare_copulas(
    endog: TableLike | BDARModel,
    *,
    copulas: Iterable[str | Copula] = _DEFAULT_COPULAS,
    **options: Any,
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
    model = _pair_model(endog, _model_options(options, varied="copula"))
    spec = specification(model)
    if not spec.layout.copulas:
        raise ValueError(
            f"Variant {model.variant} has no copula. Choose another variant."
        )
    specs: dict[str, Specification] = {}
    for copula in _as_list(copulas):
        if (name := get_copula(copula).name) in specs:
            raise ValueError(f"Two copulas are named {name!r}. Give each its own name.")
        specs[name] = spec.with_options(copula=copula)
    return _fit_and_compare(
        model, specs, {name: name for name in specs}, "copula", options
    )


@explains_keywords
def select_order(
    endog: TableLike, max_p: int = 4, max_q: int = 0, **options: Any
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
    highest = check_int(max_p, "max_p", 0), check_int(max_q, "max_q", 0)
    for_model = _model_options(options, varied="order")
    # The model is built at the highest order. That sets the rows to hold back, which
    # the lower orders then keep, so that all are fitted to the same observations.
    model: DiscreteModel
    table = intake.keyed_table(endog, *map(options.get, ("time", "groups", "freq")))
    if table.series.shape[1] > 1:
        if max_q:
            raise ValueError(
                "A pair has no past innovations. Use max_q=0, or one series."
            )
        model = _build(BDARModel, table, order=check_int(max_p, "max_p"), **for_model)
        spec = specification(model)
        by_order = {p: spec.with_options(order=p) for p in range(1, max_p + 1)}
        names = {p: f"BDAR({p})" for p in by_order}
        return _fit_and_compare(
            model, by_order, names, "order", options, [*spec.options.notes()]
        )

    if not max_q:
        model = _build(DARModel, table, order=max_p, **for_model)
    elif refused := [key for key in _DAR_ONLY_KEYWORDS if key in options]:
        raise TypeError(f"{refused[0]} goes with DAR models only. Use max_q=0.")
    else:
        model = _build(NDARMAModel, table, order=highest, **for_model)
    lowest_p = 0 if options.get("exog_persistence") is None else 1
    specs = {
        (p, q) if max_q else p: specification(model).with_options(p=p, q=q)
        for p, q in itertools.product(range(lowest_p, max_p + 1), range(max_q + 1))
    }
    headings = {
        key: next(spec.options.labels(spec.data)) for key, spec in specs.items()
    }
    return _fit_and_compare(model, specs, headings, "order", options)


def _model_options(options: Mapping[str, Any], varied: str) -> dict[str, Any]:
    """Pick the keywords for the model; refuse a single value for the `varied` one."""
    if varied in options:
        raise TypeError(f"{_VARIED[varied]} in place of {varied}=.")
    return {key: options[key] for key in options if key not in _FIT_AND_TEST_KEYWORDS}


def _as_list(values: Any) -> Iterable[Any]:
    """Accept a single value in place of a list of them."""
    return values if pd.api.types.is_list_like(values) else [values]


def _build(
    model_class: Callable[..., Model],
    endog: TableLike | intake.KeyedTable,
    **options: Any,
) -> Model:
    """Build a model. An error for an unknown keyword also offers those of the fits."""
    with passing_on(model_class.__name__, options, _FIT_AND_TEST_KEYWORDS):
        return model_class(endog, **options)


def _pair_model(
    endog: TableLike | BDARModel, options: dict[str, Any], **fixed: Any
) -> BDARModel:
    """Return the user's model of a pair, or build one from data and the options."""
    if not isinstance(endog, BDARModel):
        if isinstance(endog, DiscreteModel):
            specification(endog).require_likelihood("A comparison by AIC or BIC")
        has_lags = "order" in options or "hold_back" in options
        return _build(BDARModel if has_lags else BDAR1Model, endog, **fixed, **options)
    if unknown := [name for name in options if name not in keywords_of(BDARModel)]:
        raise UnknownKeywordError(
            type(endog).__name__, unknown[0], _FIT_AND_TEST_KEYWORDS
        )
    if options:
        raise TypeError(
            f"The model has its options already. Leave out {', '.join(options)}."
        )
    return endog


def _fit_and_compare(
    model: DiscreteModel,
    specs: Mapping[Any, Specification],
    headings: Mapping[Any, str],
    varied: str,
    options: Mapping[str, Any],
    preamble: Sequence[str] = (),
) -> Comparison:
    """Fit some variations of a model, and test the pairs that are nested.

    The `specs` differ in the option `varied`. Of the user's `options`, only those for
    the fits and the tests are read.
    """
    if not specs:
        raise ValueError(f"There is nothing to compare. Give at least one {varied}.")
    for_fits = {key: options[key] for key in _FIT_KEYWORDS if key in options}
    for_tests = {key: options[key] for key in _TEST_KEYWORDS if key in options}
    check_choice(options.get("method", "chi2"), "method", METHODS)  # before a fit
    fits = {key: estimate(spec, **for_fits) for key, spec in specs.items()}
    pairs = nested_pairs(fits)
    # A model that ends below one nested in it has found only a local maximum. Restart
    # it from the smaller model's estimates. Small models go first, so that a gain is
    # passed on to the larger ones.
    for small, large in sorted(pairs, key=lambda pair: fits[pair[1]].df_model):
        ends_lower = fits[small].objective > fits[large].objective + 1e-5
        if ends_lower and has_chi2_test(fits[small], fits[large]):
            start = specs[large].likelihood.embed(
                specs[small].likelihood, fits[small].params
            )
            fits[large] = estimate(specs[large], None, start, **for_fits)
    _warn_of_caveats({headings[key]: fit for key, fit in fits.items()})
    tests, untested = run_tests(fits, pairs, **for_tests)
    results = {key: wrap(type(model), fit) for key, fit in fits.items()}
    return Comparison(results, tests, headings, varied, preamble, untested)


def _warn_of_caveats(fits: Mapping[str, Fit]) -> None:
    """Give one warning for all estimates at a bound, and one for each other caveat."""
    at_bound: list[str] = []
    for heading, fit in fits.items():
        for category, message in caveats(fit).items():
            if category is BoundaryWarning:
                at_bound.append(f"{heading} ({', '.join(fit.names(fit.at_bound))})")
            else:
                warn(about(heading, message), category)
    if at_bound:
        warn(
            f"At a bound, with no standard error: {'; '.join(at_bound)}.",
            BoundaryWarning,
        )
