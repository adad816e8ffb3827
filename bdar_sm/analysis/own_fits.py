"""The comparison of fits that the user has made."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from bdar_sm.analysis import nested_pairs
from bdar_sm.analysis.backtest.forecasters import Contestant, distinct_labels
from bdar_sm.analysis.comparison import Comparison
from bdar_sm.analysis.comparison_tables import by_model
from bdar_sm.core.messages import BoundaryWarning
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data.time.periods import label
from bdar_sm.fitting.caveats import caveats, other_data_notes
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.many_caveats import estimate_notes
from bdar_sm.fitting.outdated import outdated_notes
from bdar_sm.models.results import is_results, unwrap


@explains_keywords
def compare(
    results: Any,
    *,
    method: str = "chi2",
    repetitions: int = 999,
    rng: Any = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> Comparison:
    """Put your own fits side by side, and test the pairs that are nested.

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
    >>> plain, local = (BDAR1Model(states, local=z).fit() for z in (False, True))
    >>> comparison = compare({"Plain": plain, "Local": local})
    >>> comparison.lr_tests["statistic"].round(1).to_dict()
    {('Plain', 'Local'): 92.3}
    """
    named = _read(results)
    fits = {key: unwrap(value) for key, value in named.items()}
    headings = {key: label(key) for key in named}
    if len(set(headings.values())) < len(headings):
        raise ValueError(f"Some of the names {list(named)} print alike. Rename them.")
    tests, notes = nested_pairs.run_tests(
        fits,
        nested_pairs.find(fits),
        method,
        repetitions,
        rng,
        n_jobs=n_jobs,
        progress=progress,
    )
    headed = {headings[key]: fit for key, fit in fits.items()}
    notes[:0] = by_model(headed, _limits)
    return Comparison(named, tests, headings, "model", _key(headed), notes)


def _read(results: Any) -> dict[Any, Any]:
    """Return the results by name."""
    if is_results(results) or not isinstance(results, Iterable):
        raise TypeError(
            "compare needs a list or a dict of results, such as compare([a, b]), not "
            f"one {type(results).__name__}."
        )
    given = dict(results.items()) if hasattr(results, "items") else None
    values = list(results if given is None else given.values())
    if not values:
        raise ValueError("There is nothing to compare. Give at least one fit.")
    for value in (value for value in values if not is_results(value)):
        raise TypeError(
            f"compare needs results of bdar_sm's models, not {type(value).__name__}. "
            "Give each model's fit(), or use compare_models() on data."
        )
    if given is not None:
        return given
    models = [Contestant(fit.spec, fit.constraints) for fit in map(unwrap, values)]
    return dict(zip(distinct_labels(models), values, strict=True))


def _key(fits: Mapping[str, Fit]) -> list[str]:
    """Say which model each column is, since its name may not tell."""
    models = [f"{k}: {z.label}." for k, z in fits.items() if not k.startswith(z.label)]
    return models + by_model(fits, _copulas)


def _copulas(fit: Fit) -> list[str]:
    families = dict.fromkeys(c.name.title() for c in fit.spec.layout.copulas.values())
    if len(families) < 2:
        return [f"The copula is {name}." for name in families]
    return ["The innovations' copula is {}, and the mechanisms' {}.".format(*families)]


def _limits(fit: Fit) -> Iterator[str]:
    """Yield what limits a fit, apart from the bounds that its cells show."""
    yield from (z for kind, z in caveats(fit).items() if kind is not BoundaryWarning)
    yield from other_data_notes(fit) + outdated_notes([fit])
    if fit.spec.likelihood.staged:
        yield from estimate_notes(fit)
