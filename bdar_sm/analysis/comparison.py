"""Several models of the same data, side by side."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.analysis.lr import METHODS, lr_test
from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.core.messages import BoundaryWarning, warn
from bdar_sm.distributions.copula import Copula
from bdar_sm.distributions.families import FAMILIES, get_copula
from bdar_sm.estimation.pair import VARIANTS
from bdar_sm.models import fit as fits
from bdar_sm.models import summary as summaries
from bdar_sm.models.bdar import BDAR1Model
from bdar_sm.models.model import DiscreteModel
from bdar_sm.models.ndarma import DARModel, NDARMAModel
from bdar_sm.models.nesting import NotNestedError, embedding, on_boundary
from bdar_sm.tables import Displayed, Report, Table, number

_CRITERIA = ("aic", "bic", "hqic")


class Comparison(Displayed):
    """Fits of several models to the same data.

    Attributes
    ----------
    results : dict
        The results, by variant, copula or order.
    table : DataFrame
        Each model's ``llf``, ``n_params``, ``aic``, ``bic`` and ``hqic``.
    lr_tests : DataFrame
        The ``statistic``, ``df`` and ``pvalue`` of every nested pair (restricted,
        full), and whether its null is ``on_boundary``.
    """

    def __init__(
        self,
        models: Mapping[Any, DiscreteModel],
        headings: Mapping[Any, str],
        kind: str,
        options: Mapping[str, Any],
    ) -> None:
        if not models:
            raise ValueError(f"There is nothing to compare. Give at least one {kind}.")
        self._headings, self._method = (
            headings,
            check_choice(options.get("method", "chi2"), "method", METHODS),
        )
        fitting = {
            key: options[key] for key in ("cov_type", "cov_kwds") if key in options
        }
        self.results = {
            key: model._results(fits.estimate(model, **fitting))
            for key, model in models.items()
        }
        nested = []
        for pair in itertools.permutations(models, 2):
            with contextlib.suppress(NotNestedError):
                on_boundary(*(self.results[key] for key in pair))
                nested.append(pair)
        for small, large in sorted(
            nested, key=lambda pair: self.results[pair[1]].df_model
        ):
            # No search is sure of the highest maximum, but it can be sure of this much.
            if self.results[small].llf > self.results[large].llf + 1e-5:
                start = embedding(self.results[small], models[large])
                self.results[large] = models[large]._results(
                    fits.estimate(models[large], None, start, **fitting)
                )
        self._notes = self._warn()
        rows = [
            (r.llf, r.df_model, r.aic, r.bic, r.hqic) for r in self.results.values()
        ]
        index = pd.Index(list(models), name=kind, tupleize_cols=False)
        self.table = pd.DataFrame(rows, index, ["llf", "n_params", *_CRITERIA])

        testing = {key: value for key, value in options.items() if key not in fitting}
        testing["rng"] = np.random.default_rng(options.get("rng"))
        self._tests = {
            pair: lr_test(*(self.results[key] for key in pair), **testing)
            for pair in nested
            if all(self.results[key].mle_retvals["converged"] for key in pair)
        }
        sides = [
            pd.Index([pair[i] for pair in self._tests], tupleize_cols=False)
            for i in range(2)
        ]
        self.lr_tests = pd.DataFrame(
            [
                (t.statistic, t.df, t.pvalue, t.on_boundary)
                for t in self._tests.values()
            ],
            pd.MultiIndex.from_arrays(sides, names=["restricted", "full"]),
            ["statistic", "df", "pvalue", "on_boundary"],
        )

    def _warn(self) -> list[str]:
        """Warn once of all bounds, and of each other problem; return the latter."""
        bounded, notes = [], []
        for key, results in self.results.items():
            for category, message in fits.cautions(results.model, results._fit).items():
                if category is BoundaryWarning:
                    bounded.append(
                        f"{self._headings[key]} ({', '.join(results.at_bound)})"
                    )
                else:
                    notes.append(f"{self._headings[key]}: {message}")
                    warn(notes[-1], category)
        if bounded:
            warn(
                f"At a bound, with no standard error: {'; '.join(bounded)}.",
                BoundaryWarning,
            )
        return notes

    def best(self, criterion: str = "bic") -> Any:
        """Return the results of the model with the lowest information criterion.

        Parameters
        ----------
        criterion : {"bic", "aic", "hqic"}

        Returns
        -------
        results
        """
        return self.results[
            self._best(check_choice(str(criterion).lower(), "criterion", _CRITERIA))
        ]

    def _best(self, criterion: str) -> Any:
        # Of models that tie, the first wins, whatever the last digits say.
        values = self.table[criterion].to_numpy()
        return list(self.results)[int(np.argmax(values <= values.min() + 1e-6))]

    def _estimates(self) -> Table:
        """Lay out the estimates, each over its standard error, as the paper does."""
        everything = list(self.results.values())
        names: list[str] = []
        for results in sorted(everything, key=lambda r: -len(r.params)):
            own = results.model.param_names
            for i, name in enumerate(own):
                if name not in names:
                    later = [names.index(other) for other in own[i:] if other in names]
                    names.insert(min(later, default=len(names)), name)
        rows = []
        for name in names:
            places = [
                (r, r.model.param_names.index(name) if name in r.params else None)
                for r in everything
            ]
            rows.append(
                [
                    name,
                    *(
                        "-"
                        if i is None
                        else number(r.params.iloc[i], summaries.digits(r, i))
                        for r, i in places
                    ),
                ]
            )
            rows.append(
                [
                    "",
                    *(
                        ""
                        if i is None
                        else f"({summaries.error_text(r, i, summaries.digits(r, i))})"
                        for r, i in places
                    ),
                ]
            )
        rows.append(["Log-likelihood", *(f"{r.llf:.2f}" for r in everything)])
        rows.append(["Parameters", *(str(r.df_model) for r in everything)])
        for criterion in ("bic", "aic"):
            marks = ["*" * (key == self._best(criterion)) for key in self.results]
            rows.append(
                [
                    criterion.upper(),
                    *(
                        f"{m}{v:.2f}"
                        for m, v in zip(marks, self.table[criterion], strict=True)
                    ),
                ]
            )
        return Table(rows, ["", *self._headings.values()], rules=[len(rows) - 4])

    def summary(self) -> Report:
        """Return the estimates, criteria and tests, laid out as the paper's table.

        Returns
        -------
        Summary
        """
        first = next(iter(self.results.values()))
        tables, notes = (
            [self._estimates()],
            ["Standard errors are in parentheses. * marks the lowest BIC and AIC."],
        )
        if len(self.results) > 8:  # too many to set side by side
            tables = [
                Table.of(self.table.set_axis(list(self._headings.values())), digits=2)
            ]
            notes = [
                f"{c.upper()} prefers {self._headings[self._best(c)]}."
                for c in ("bic", "aic")
            ]
        elif self._tests:
            rows = [
                [
                    *(self._headings[key] for key in pair),
                    number(t.statistic, 2),
                    str(t.df),
                    f"{t.pvalue:.4f}",
                    "yes" * t.on_boundary,
                ]
                for pair, t in self._tests.items()
            ]
            law = "chi-squared" if self._method == "chi2" else "bootstrap"
            header = ["Restricted", "Full", "statistic", "df", "p-value", "on boundary"]
            tables.append(Table(rows, header, f"Likelihood ratio tests ({law})", 2))
            bounds = self.lr_tests["on_boundary"].any() or any(
                r.at_bound for r in self.results.values()
            )
            if bounds and self._method == "chi2":
                notes.append(
                    "Where the null is on the boundary or an estimate is at a bound, "
                    "the chi-squared p-value is only an approximation. Use "
                    "method='bootstrap'."
                )
            for pair, test in self._tests.items():
                if test.n_failed:
                    notes.append(
                        f"{' in '.join(self._headings[key] for key in pair)}: "
                        f"{test.notes[-1]}"
                    )
        if self.table.index.name == "variant":
            notes.insert(
                0,
                "; ".join(
                    f"Model {key}: {VARIANTS[key].description}" for key in self.results
                )
                + ".",
            )
            if families := {
                c.name
                for r in self.results.values()
                for c in r.model._layout.copulas.values()
            }:
                notes.insert(1, f"Copula: {', '.join(sorted(families))}.")
        notes += summaries.delta_notes(list(self.results.values()))
        title = f"Models of {first.model.endog_names} ({first.nobs} observations)"
        return Report(
            title, tables, [*notes, *summaries.data_notes(first), *self._notes]
        )


def _several(values: Any) -> Iterable[Any]:
    return values if pd.api.types.is_list_like(values) else [values]


def _split(options: dict[str, Any]) -> dict[str, Any]:
    """Take the options of the fits and tests out of those of the model."""
    keys = "cov_type", "cov_kwds", "method", "repetitions", "rng", "n_jobs", "progress"
    return {key: options.pop(key) for key in keys if key in options}


def _template(endog: Any, options: dict[str, Any], **chosen: Any) -> BDAR1Model:
    if not isinstance(endog, BDAR1Model):
        return BDAR1Model(endog, **chosen, **options)
    if options:
        raise TypeError(
            f"The model has its options already. Leave out {', '.join(options)}."
        )
    return endog


def compare_models(
    endog: Any, *, variants: Iterable[int] = (1, 2, 3, 4, 5), **options: Any
) -> Comparison:
    """Fit the paper's Models, and test every nested pair.

    Parameters
    ----------
    endog : DataFrame, array_like or BDAR1Model
        The two series, or a model whose other variants to fit.
    variants : sequence of int, default (1, 2, 3, 4, 5)
    **options
        Keywords of `BDAR1Model`; ``cov_type`` and ``cov_kwds`` for the fits; and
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
    models = {variant: model._with(variant=variant) for variant in variants}
    return Comparison(
        models, {variant: f"Model {variant}" for variant in models}, "variant", shared
    )


def compare_copulas(
    endog: Any, *, copulas: Iterable[str | Copula] = tuple(FAMILIES), **options: Any
) -> Comparison:
    """Fit one variant with each copula family.

    Parameters
    ----------
    endog : DataFrame, array_like or BDAR1Model
        The two series, or a model to fit with other copulas.
    copulas : sequence of str or Copula
        By default Frank, Gumbel, Clayton and Gaussian.
    **options
        Keywords of `BDAR1Model`, and ``cov_type`` and ``cov_kwds`` for the fits.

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
    if not model._layout.copulas:
        raise ValueError(
            f"Variant {model.variant} has no copula. Choose another variant."
        )
    models: dict[str, DiscreteModel] = {}
    for copula in _several(copulas):
        if (name := get_copula(copula).name) in models:
            raise ValueError(f"Two copulas are named {name!r}. Give each its own name.")
        models[name] = model._with(copula=copula)
    return Comparison(models, {name: name for name in models}, "copula", shared)


def select_order(
    endog: Any, max_p: int = 4, max_q: int = 0, **options: Any
) -> Comparison:
    """Fit every order of one series' model on a common sample.

    Parameters
    ----------
    endog : Series, DataFrame or array_like
    max_p : int, default 4
    max_q : int, default 0
        The highest orders; the lowest are 0.
    **options
        Keywords of `NDARMAModel`, whose ``hold_back`` defaults to `max_p`, and those
        for the fits and tests as in `compare_models`.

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
    model = (
        NDARMAModel(endog, highest, **options)
        if max_q
        else DARModel(endog, max_p, **options)
    )
    orders = itertools.product(range(max_p + 1), range(max_q + 1))
    models = {(p, q) if max_q else p: model._with(p=p, q=q) for p, q in orders}
    headings = {key: next(own._options.name(own._data)) for key, own in models.items()}
    return Comparison(models, headings, "order", shared)
