"""The DAR(p) and NDARMA(p, q) models of one series, and their results."""

from __future__ import annotations

from typing import Any, Self

import pandas as pd

from bdar_sm.core.arguments import check_int
from bdar_sm.data import formula_intake, formula_text, intake
from bdar_sm.distributions.registry import list_choices
from bdar_sm.fitting.options import SingleOptions
from bdar_sm.fitting.specification import Specification
from bdar_sm.models.model import DiscreteModel
from bdar_sm.models.results import DiscreteResults
from bdar_sm.processes.single import NDARMAProcess, single_process


class NDARMAResults(DiscreteResults):
    """The results of a `DARModel` or an `NDARMAModel`.

    Besides the members below, these have statsmodels' usual ``params``, ``pvalues``,
    ``aic``, ``bic``, ``nobs``, ``mle_retvals``, ``f_test`` and ``load``.
    """

    @property
    def process(self) -> NDARMAProcess:
        """The fitted process."""
        return single_process(self._fit)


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
    hold_back : int, optional
        The number of first rows to leave out of the likelihood, at least p. Give models
        of different orders the same, so that they can be compared.
    groups : array_like or str, optional
        Each row's unit in a panel, or the column that holds it.
    time, freq, na_values
        As for `BDAR1Model`.
    missing : {"none", "drop", "raise"}, default "none"
        Use the exact likelihood with gaps ("none" and "drop"), or refuse them.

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

    def __init__(
        self,
        endog: Any,
        order: tuple[int, int] = (1, 1),
        *,
        states: Any = None,
        margins: str = "categorical",
        hold_back: int | None = None,
        groups: Any = None,
        time: Any = None,
        freq: Any = None,
        na_values: Any = None,
        missing: str = "none",
    ) -> None:
        if not pd.api.types.is_list_like(order) or len(order) != 2:
            raise ValueError(f"order must be a pair (p, q), not {order!r}.")
        p, q = (check_int(lags, "order", 0) for lags in order)
        options = SingleOptions(
            p=p,
            q=q,
            hold_back=p if hold_back is None else hold_back,
            margins=(margins,),
            missing=missing,
        )
        data = intake.read(
            endog,
            count=1,
            states=states,
            margins=options.margin_types,
            groups=groups,
            time=time,
            freq=freq,
            na_values=na_values,
            missing=missing,
            nominal=True,
        )
        super().__init__(Specification.build(data, options))
        self._spec.counts  # noqa: B018 - a filter that is too large is refused at once

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        subset: Any = None,
        drop_cols: Any = None,
        eval_env: Any = None,
        **options: Any,
    ) -> Self:
        """Build the model of the series that a formula such as ``"y ~ 1"`` names.

        Parameters
        ----------
        formula : str
        data : DataFrame or dict
        subset, drop_cols, eval_env
            As for `BDAR1Model.from_formula`.
        **options
            The keywords of the model; `time` and `groups` may name columns of `data`.

        Returns
        -------
        model
        """
        if formula_text.factor_codes(formula_text.sides(formula)[1]) and "~" in formula:
            raise ValueError(
                f"{cls.__name__} takes no covariates. Write the formula as 'y ~ 1'."
            )
        namespace = formula_intake.environment(eval_env)
        found = formula_intake.read(
            formula, None, data, namespace, subset, drop_cols, options
        )
        model = cls(found.endog, **found.options)
        found.check_order(model._spec.data)
        return model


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
    states, margins, hold_back, groups, time, freq, na_values, missing
        As for `NDARMAModel`.

    Examples
    --------
    >>> from bdar_sm import DARModel
    >>> results = DARModel(list("aaabbbbaaccccaabbbbb")).fit()
    >>> list(results.params.index)
    ['p[y=a]', 'p[y=b]', 'phi.L1']
    """

    def __init__(
        self,
        endog: Any,
        order: int = 1,
        *,
        states: Any = None,
        margins: str = "categorical",
        hold_back: int | None = None,
        groups: Any = None,
        time: Any = None,
        freq: Any = None,
        na_values: Any = None,
        missing: str = "none",
    ) -> None:
        super().__init__(
            endog,
            (order, 0),
            states=states,
            margins=margins,
            hold_back=hold_back,
            groups=groups,
            time=time,
            freq=freq,
            na_values=na_values,
            missing=missing,
        )
