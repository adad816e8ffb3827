"""Several fits, side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.analysis import comparison_tables as tables
from bdar_sm.core.arguments import check_choice
from bdar_sm.core.notes import Note, advised
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.fitting.fit import Fit
from bdar_sm.inference.hypothesis import HypothesisTest
from bdar_sm.inference.nested_fits import other_data_remedy, same_penalty
from bdar_sm.inference.wald import Wald
from bdar_sm.models.results import unwrap
from bdar_sm.models.summary import WALD_STARS, frame
from bdar_sm.tables.report import Displayed, Report
from bdar_sm.tables.table import Table

_CRITERIA = ("aic", "bic", "hqic")
# With more orders than this, a summary lists only their criteria.
_MOST_ORDERS = 8


@explains_keywords
class Comparison(Displayed):
    """Fits of several models, with tests of those that are nested.

    Attributes
    ----------
    results : dict
        The results, by name, variant, copula or order.
    table : DataFrame
        Each model's ``llf``, ``n_params``, ``aic``, ``bic`` and ``hqic``. An
        `MDARModel` has only ``n_params``.
    lr_tests : DataFrame
        The ``statistic``, ``df`` and ``pvalue`` of every nested pair (restricted,
        full), and whether its null is ``on_boundary``.
    """

    def __init__(
        self,
        results: Mapping[Any, Any],
        tests: Mapping[tuple[Any, Any], HypothesisTest],
        headings: Mapping[Any, str],
        kind: str,
        preamble: Sequence[str] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self.results, self._preamble, self._notes = dict(results), preamble, notes
        self._fits = {headings[key]: unwrap(value) for key, value in results.items()}
        self._tests = {(headings[a], headings[b]): z for (a, b), z in tests.items()}
        self.table = pd.DataFrame(
            list(map(_criteria, self._fits.values())),
            pd.Index(list(results), name=kind, tupleize_cols=False),
            ["llf", "n_params", *_CRITERIA],
        )
        sides = [
            pd.Index([pair[i] for pair in tests], tupleize_cols=False) for i in range(2)
        ]
        self.lr_tests = pd.DataFrame(
            [(t.statistic, t.df, t.pvalue, t.on_boundary) for t in tests.values()],
            pd.MultiIndex.from_arrays(sides, names=["restricted", "full"]),
            ["statistic", "df", "pvalue", "on_boundary"],
        )

    def best(self, criterion: str = "bic") -> Any:
        """Return the results of the model with the lowest information criterion.

        Criteria of fits to different rows, or with different shrinkage, cannot be
        compared. Such a comparison has no best model, and this is an error.

        Parameters
        ----------
        criterion : {"bic", "aic", "hqic"}

        Returns
        -------
        results
        """
        criterion = check_choice(str(criterion).lower(), "criterion", _CRITERIA)
        if reason := _incomparable(list(self._fits.values())):
            raise ValueError(str(reason))
        return list(self.results.values())[self._lowest(criterion)]

    def _lowest(self, criterion: str) -> int:
        # Of models that tie, the first wins, whatever the last digits say.
        values = self.table[criterion].to_numpy()
        return int(np.argmax(values <= values.min() + 1e-6))

    def summary_frame(self) -> pd.DataFrame:
        """Return the estimates of all models, unrounded.

        Returns
        -------
        DataFrame
            A row for each parameter. Each model has the columns "coef", "std err" and
            "pvalue", which are NaN where the summary has no figure.
        """
        fits = list(self._fits.values())
        names, owns = tables.row_names(fits)
        parts = [
            frame(Wald(fit, fit.settings["use_t"]), 0.05).iloc[:, [0, 1, 3]]
            for fit in fits
        ]
        labelled = {
            heading: pd.DataFrame(z.to_numpy(), own, ["coef", "std err", "pvalue"])
            for heading, z, own in zip(self._fits, parts, owns, strict=True)
        }
        return pd.concat(labelled, axis=1).reindex(names)

    def summary(self) -> Report:
        """Return the estimates, criteria and tests, laid out as the paper's table.

        Returns
        -------
        Summary
        """
        fits, headings = self._fits, list(self._fits)
        reason = _incomparable(list(fits.values()))
        best = {c: headings[self._lowest(c)] for c in ("bic", "aic") if not reason}
        verdicts: list[str] = [f"{c.upper()} prefers {z}." for c, z in best.items()]
        if len(fits) > _MOST_ORDERS and self.table.index.name == "order":
            shown, notes = [Table.of(self.table.set_axis(headings), digits=2)], verdicts
        else:
            shown = [tables.estimates(fits, best)]
            marks = Note("* marks the lowest BIC and AIC.", " ".join(verdicts))
            notes = tables.error_notes(fits, reason or marks)
            if self._tests:
                table, test_notes = tables.tests(fits, self._tests)
                shown.append(table)
                notes += test_notes
        notes += [*tables.model_notes(fits), *self._notes]
        notes += tables.by_model(
            fits, lambda z: z.misfits if not best or z is fits[best["bic"]] else ()
        )
        series = dict.fromkeys(z.spec.series_label for z in fits.values())
        title = f"Models of {' and of '.join(series)}"
        if len(sizes := {z.spec.nobs for z in fits.values()}) == 1:
            title += f" ({sizes.pop()} observations)"
        return Report(title, shown, [*self._preamble, *notes], WALD_STARS)


def _criteria(fit: Fit) -> dict[str, float]:
    if fit.spec.likelihood.staged:
        return {"n_params": fit.df_model}
    return {"llf": fit.llf, "n_params": fit.df_model, **fit.criteria}


def _incomparable(fits: Sequence[Fit]) -> Note | None:
    """Say why the fits' information criteria cannot choose among them, if so."""
    remedy = "Compare their forecasts with backtest()."
    if any(fit.spec.likelihood.staged for fit in fits):
        cause = "A model of many series has no full likelihood"
    elif len({fit.spec.info.digest for fit in fits}) > 1:
        cause = "The fits are not to the same rows of the same series"
        remedy = other_data_remedy([fit.spec for fit in fits])
    elif not all(same_penalty(fits[0], fit) for fit in fits):
        cause = "The fits have different penalties"
    elif any(fit.from_other_data for fit in fits):
        cause, remedy = "Some estimates are from other data", "Use refit=True."
    else:
        return None
    return advised(f"{cause}, so no criterion can say which is best.", remedy)
