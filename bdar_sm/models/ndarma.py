"""The DAR(p) and NDARMA(p, q) models of one series, and their results."""

from __future__ import annotations

from typing import Any

import pandas as pd

from bdar_sm.core.arguments import check_bool, check_int, refuse_keywords
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data import intake
from bdar_sm.data.types import (
    Frequency,
    MissingValues,
    NameOrColumn,
    PerSeries,
    State,
    States,
    TableLike,
)
from bdar_sm.distributions.registry import list_choices
from bdar_sm.fitting.options import SingleOptions, check_order, read_shared
from bdar_sm.fitting.specification import Specification
from bdar_sm.models.model import DiscreteModel
from bdar_sm.models.results import DiscreteResults
from bdar_sm.processes.single import NDARMAProcess, single_process

_ONLY_DAR = dict.fromkeys(
    ["exog", "exog_persistence", "feedback"],
    "Covariates and feedback need q = 0. Use DARModel, which has them.",
)


@explains_keywords
class NDARMAResults(DiscreteResults):
    """The results of a `DARModel` or an `NDARMAModel`.

    Besides the members below, these have statsmodels' usual ``params``, ``pvalues``,
    ``aic``, ``bic``, ``nobs``, ``mle_retvals``, ``f_test`` and ``load``.
    """

    @property
    def process(self) -> NDARMAProcess:
        """The fitted process; there is none with covariates, which make it vary."""
        return single_process(self._fit)


@explains_keywords
@list_choices
class NDARMAModel(DiscreteModel):
    r"""The NDARMA(p, q) model of Jacobs and Lewis, for one discrete series.

    Each value repeats the value i periods before with probability :math:`\phi_i`, the
    innovation j periods before with probability :math:`\psi_j`, or else is the new
    innovation.

    Parameters
    ----------
    endog : Series, DataFrame or array_like
        One series. Text with no order is nominal.
    order : (int, int), default (1, 1)
        p up to 50 and q up to 5. With p = 0 the model is DMA(q).
    states : list, optional
        The labels from lowest to highest.
    margins : %(margins)s
        The law of the innovations.
    local, absorbing, shrinkage
        As for `BDAR1Model`. The first two need q = 0.
    hold_back : int, optional
        The number of first rows to leave out of the likelihood, at least p. Give models
        of different orders the same, so that they can be compared.
    groups : array_like or str, optional
        Each row's unit in a panel, or the column that holds it.
    time, freq, na_values
        As for `BDAR1Model`.
    missing : {"none", "drop", "raise"}, default "none"
        Use the exact likelihood with gaps ("none" and "drop"), or refuse them.
    **others
        Refused, with a remedy. For covariates, use `DARModel`.

    Notes
    -----
    The likelihood is exact given the first p values.

    The parameters are the margin's, then ``phi.L1``, ..., then ``psi.L1``, ...; the
    weight ``psi.L0`` of the new innovation is implied. With q of 1 or 2 the law
    is the same when the weights of the newest and the oldest innovation are swapped, so
    the oldest is reported as the smaller.

    Examples
    --------
    >>> from bdar_sm import NDARMAModel, NDARMAProcess
    >>> process = NDARMAProcess([0.2, 0.5, 0.3], phi=[0.3], psi=[0.1])
    >>> results = NDARMAModel(process.simulate(5000, rng=0), order=(1, 1)).fit()
    >>> results.params[["phi.L1", "psi.L1"]].round(1).tolist()
    [0.3, 0.1]
    """

    _results_class = NDARMAResults
    _takes_covariates = False

    def __init__(
        self,
        endog: TableLike,
        order: tuple[int, int] = (1, 1),
        *,
        states: PerSeries[States] | None = None,
        margins: str = "categorical",
        local: bool = False,
        absorbing: PerSeries[State | States] | None = None,
        shrinkage: float = 0.0,
        hold_back: int | None = None,
        groups: NameOrColumn | None = None,
        time: NameOrColumn | None = None,
        freq: Frequency | None = None,
        na_values: MissingValues | None = None,
        missing: str = "none",
        **others: Any,
    ) -> None:
        refuse_keywords("NDARMAModel", others, _ONLY_DAR)
        if not pd.api.types.is_list_like(order) or len(order) != 2:
            raise ValueError(f"order must be a pair (p, q), not {order!r}.")
        self._specify(
            endog,
            order,
            margins=margins,
            local=local,
            absorbing=absorbing,
            shrinkage=shrinkage,
            hold_back=hold_back,
            missing=missing,
            states=states,
            groups=groups,
            time=time,
            freq=freq,
            na_values=na_values,
        )

    def _specify(
        self,
        endog: TableLike,
        order: tuple[int, int],
        *,
        hold_back: int | None,
        time: NameOrColumn | None,
        groups: NameOrColumn | None,
        freq: Frequency | None,
        feedback: bool = False,
        **keywords: Any,
    ) -> None:
        """Build the model; the further `keywords` are those of `read_shared`."""
        p, q = (check_int(lags, "order", 0) for lags in order)
        check_order(p, q)
        table = intake.keyed_table(endog, time, groups, freq)
        data, shared = read_shared(
            table, 1, nominal=True, time=time, groups=groups, **keywords
        )
        if hold_back is None:
            # Even at order 0, these options need a last state.
            needs_last = (
                check_bool(feedback, "feedback")
                or shared["local"][0]
                or shared["absorbing"][0]
            )
            hold_back = max(p, 1) if needs_last else p
        options = SingleOptions(
            p=p, q=q, hold_back=hold_back, feedback=feedback, **shared
        )
        super().__init__(Specification.build(data, options))
        self._spec.counts  # noqa: B018 - a filter that is too large is refused at once


@explains_keywords
class DARModel(NDARMAModel):
    r"""The DAR(p) model of Jacobs and Lewis, for one discrete series.

    Each value repeats the value i periods before with probability :math:`\phi_i`, or
    else is a new draw. The likelihood is conditional on the first p values.

    Parameters
    ----------
    endog : Series, DataFrame or array_like
        One series. Text with no order is nominal.
    order : int, default 1
        The number of lags, up to 50; 0 gives independent draws.
    exog : DataFrame or array_like, optional
        Covariates of the margin, without a constant.
    exog_persistence : DataFrame or array_like, optional
        Covariates that move the chance of repeating a value, through a logit. With
        several lags, each has a constant ``share.L<i>`` of that chance.
    feedback : bool, default False
        Add the previous state, as a centred code, to the covariates of the margin.
    local, absorbing, shrinkage
        As for `BDAR1Model`.
    states, margins, hold_back, groups, time, freq, na_values, missing
        As for `NDARMAModel`.

    Examples
    --------
    >>> from bdar_sm import DARModel
    >>> results = DARModel(list("aaabbbbaaccccaabbbbb")).fit()
    >>> list(results.params.index)
    ['p[y=a]', 'p[y=b]', 'phi.L1']
    """

    _takes_covariates = True

    def __init__(
        self,
        endog: TableLike,
        order: int = 1,
        *,
        exog: TableLike | None = None,
        exog_persistence: TableLike | None = None,
        feedback: bool = False,
        states: PerSeries[States] | None = None,
        margins: str = "categorical",
        local: bool = False,
        absorbing: PerSeries[State | States] | None = None,
        shrinkage: float = 0.0,
        hold_back: int | None = None,
        groups: NameOrColumn | None = None,
        time: NameOrColumn | None = None,
        freq: Frequency | None = None,
        na_values: MissingValues | None = None,
        missing: str = "none",
    ) -> None:
        if pd.api.types.is_list_like(order):
            raise ValueError(
                "order must be a whole number. To give covariates, name them: "
                "DARModel(endog, exog=...)."
            )
        self._specify(
            endog,
            (order, 0),
            covariates=(exog, exog_persistence),
            feedback=feedback,
            local=local,
            absorbing=absorbing,
            shrinkage=shrinkage,
            states=states,
            margins=margins,
            hold_back=hold_back,
            groups=groups,
            time=time,
            freq=freq,
            na_values=na_values,
            missing=missing,
        )
