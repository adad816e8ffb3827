"""The bivariate DAR models and their results."""

from __future__ import annotations

from typing import Any, cast

from bdar_sm.core.arguments import refuse_keywords
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data import intake
from bdar_sm.data.types import (
    Frequency,
    MissingValues,
    NameOrColumn,
    PerSeries,
    RandomSource,
    SeriesKey,
    State,
    States,
    TableLike,
)
from bdar_sm.distributions.copulas.copula import Copula
from bdar_sm.distributions.registry import list_choices
from bdar_sm.fitting.options import PairOptions, read_shared
from bdar_sm.fitting.specification import Specification
from bdar_sm.inference.causality import granger_test
from bdar_sm.inference.hypothesis import HypothesisTest
from bdar_sm.models.model import DiscreteModel
from bdar_sm.models.results import DiscreteResults
from bdar_sm.processes.pair import BDARProcess, FeedbackProcess, pair_process


@explains_keywords
class BDAR1Results(DiscreteResults):
    """The results of a `BDAR1Model` or a `BDARModel`.

    Besides the members below, these have statsmodels' usual ``params``, ``pvalues``,
    ``aic``, ``bic``, ``nobs``, ``mle_retvals``, ``f_test`` and ``load``.
    """

    @property
    def process(self) -> BDARProcess | FeedbackProcess:
        """The fitted process; there is none with covariates, which make it vary."""
        return pair_process(self._fit)

    def test_causality(
        self,
        caused: SeriesKey,
        causing: SeriesKey | list[SeriesKey] | None = None,
        *,
        method: str | None = None,
        repetitions: int = 999,
        rng: RandomSource = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that one series' last state does not help to predict the other.

        This Granger test is of one coefficient of a model with ``feedback=True``.

        Parameters
        ----------
        caused : label
            The name of the series that is predicted.
        causing : label, optional
            The name of the other series.
        method : {"wald", "lr", "bootstrap"}, optional
            Wald's test, which uses the fit's `cov_type`; the likelihood ratio test with
            a chi-squared p-value; or the same with a bootstrap p-value, which is the
            one to use where a series seldom moves. The default is "wald", but "lr"
            where a bound or an infinite estimate makes Wald's test unsound.
        repetitions, rng, n_jobs, progress
            For the bootstrap; see `lr_test`.

        Returns
        -------
        HypothesisTest
            Its ``method`` is the one that was used.
        """
        return granger_test(
            self._fit,
            caused,
            causing,
            method,
            repetitions=repetitions,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )


@explains_keywords
class BDARModel(DiscreteModel):
    r"""The bivariate DAR(p) model: `BDAR1Model` with more lags.

    Each of two series repeats its value of i periods before with the probability
    :math:`\phi_{k,i}`, or else draws a new one. Each series' sources are ordered as
    draw, lag p, ..., lag 1, and the mechanisms' copula joins their two cdfs. So without
    feedback each series alone is a DAR(p). This construction is ours, and is the model
    of Nalpantidi and Karlis at order 1.

    Parameters
    ----------
    endog, exog
        As for `BDAR1Model`.
    order : int, default 1
        The number of lags, up to 12.
    hold_back : int, optional
        The number of first rows to leave out of the likelihood, at least `order`. Give
        models of different orders the same, so that they can be compared.
    variant, copula, mechanism_copula, equal_phi, states, margins
        As for `BDAR1Model`. In variant 2, both series always take the same lag.
    exog_persistence : DataFrame or array_like, optional
        Covariates that move the chance of repeating a value, through a logit. Each lag
        has a constant ``share[<series>.L<i>]`` of that chance.
    feedback, local, absorbing, shrinkage
        As for `BDAR1Model`. The first three look at the last period only.
    groups, time, freq, na_values, missing
        As for `BDAR1Model`.

    Notes
    -----
    The likelihood is conditional on the first `hold_back` complete rows in a row. At
    order 1 the parameters have the names of `BDAR1Model`. Above it the weights are
    ``phi[<series>.L<i>]``, or ``phi.L<i>`` if both series share them.

    Examples
    --------
    >>> from bdar_sm import BDARModel, BDARProcess
    >>> phi = [0.3, 0.2], [0.5, 0.1]
    >>> process = BDARProcess([0.5, 0.5], [0.3, 0.7], phi, delta_innovation=4)
    >>> results = BDARModel(process.simulate(20_000, rng=0), order=2, variant=3).fit()
    >>> results.params.filter(like="phi").round(1).to_dict()
    {'phi[y1.L1]': 0.3, 'phi[y1.L2]': 0.2, 'phi[y2.L1]': 0.5, 'phi[y2.L2]': 0.1}
    """

    _results_class = BDAR1Results

    def __init__(
        self,
        endog: TableLike,
        exog: TableLike | None = None,
        *,
        order: int = 1,
        hold_back: int | None = None,
        variant: int = 5,
        copula: str | Copula = "frank",
        mechanism_copula: str | Copula | None = None,
        equal_phi: bool = False,
        states: PerSeries[States] | None = None,
        margins: PerSeries[str] = "categorical",
        exog_persistence: TableLike | None = None,
        feedback: bool = False,
        local: PerSeries[bool] = False,
        absorbing: PerSeries[State | States] | None = None,
        shrinkage: float = 0.0,
        groups: NameOrColumn | None = None,
        time: NameOrColumn | None = None,
        freq: Frequency | None = None,
        na_values: MissingValues | None = None,
        missing: str = "none",
    ) -> None:
        data, shared = read_shared(
            intake.keyed_table(endog, time, groups, freq),
            2,
            margins=margins,
            local=local,
            absorbing=absorbing,
            shrinkage=shrinkage,
            missing=missing,
            states=states,
            na_values=na_values,
            covariates=(exog, exog_persistence),
            time=time,
            groups=groups,
        )
        options = PairOptions(
            order=order,
            hold_back=order if hold_back is None else hold_back,
            variant=variant,
            copula=copula,
            mechanism_copula=mechanism_copula,
            equal_phi=equal_phi,
            feedback=feedback,
            **shared,
        )
        super().__init__(Specification.build(data, options))

    @property
    def variant(self) -> int:
        """The number of the paper's Model."""
        return cast(PairOptions, self._spec.options).variant

    @property
    def order(self) -> int:
        """The number of lags."""
        return cast(PairOptions, self._spec.options).order


@explains_keywords
@list_choices
class BDAR1Model(BDARModel):
    r"""The bivariate DAR(1) model of Nalpantidi and Karlis.

    Each of two series keeps its last state or draws a new one:

    .. math:: Z_{k,t} = \alpha_{k,t} Z_{k,t-1} + (1 - \alpha_{k,t}) \epsilon_{k,t}

    The mechanism :math:`\alpha_{k,t}` is 1 with probability :math:`\phi_k`. One copula
    ties the two mechanisms together, and another the two innovations. The likelihood
    is conditional on the first complete row.

    Parameters
    ----------
    endog : DataFrame, array_like or pair of Series
        Two series of ordered states or counts, in pandas, polars or pyarrow. An index
        of times puts the rows in order.
    exog : DataFrame or array_like, optional
        Covariates of both innovation margins, without a constant.
    variant : {1, 2, 3, 4, 5}, default 5
        The paper's Model: 1, independent series; 2, one common mechanism and dependent
        innovations; 3, independent mechanisms and dependent innovations; 4, dependent
        mechanisms and independent innovations; 5, both dependent.
    copula : %(copulas)s or Copula, default "frank"
    mechanism_copula : str or Copula, optional
        The copula of the mechanisms, if it differs.
    equal_phi : bool, default False
        Give both series one phi, and leave their mechanisms as the variant has them.
    states : list, or pair or dict of lists, optional
        The labels from lowest to highest. By default, the order of an ordered
        Categorical or the sorted numbers.
    margins : str, or pair or dict of str, default "categorical"
        The law of the innovations, from %(margins)s.
    exog_persistence : DataFrame or array_like, optional
        Covariates that move phi through a logit, without a constant.
    feedback : bool, default False
        Add both previous states, as centred codes, to the covariates of both margins.
        A series with two states then has its phi held at 0, and is a dynamic logit.
    local : bool, or pair or dict of bool, default False
        Let draws fall near the last state: each state that a move skips multiplies its
        weight by ``reach[<series>]``. A reach of 1 is the paper's model.
    absorbing : list, or pair or dict of lists, optional
        States that are never left, such as default; for both series, or for each.
    shrinkage : float, default 0
        A penalty, in pseudo-observations of each state, that keeps all estimates off
        their bounds and gives every declared state a chance. For forecasts, try 2.
    groups : array_like or str, optional
        Each row's unit in a panel, or the column that holds it. A (unit, time) index
        serves as well.
    time : str, list of str or array_like, optional
        The column or index level that tells the time; several, such as
        ``["year", "quarter"]``; or each row's time. By default, the index.
    freq : str, offset or number, optional
        The length of a period as pandas spells it, such as "Q", or the step of numbered
        times. "irregular" takes the rows as consecutive periods. By default, the usual
        step between the times.
    na_values : scalar, list, or pair or dict of lists, optional
        Codes that mean missing, such as ``[-9, 99]`` or ``"NR"``; for both series, or
        for each.
    missing : {"none", "drop", "raise"}, default "none"
        Use the exact likelihood with gaps; do so after treating incomplete rows as
        wholly unobserved; or refuse gaps. "drop" also leaves out the rows that lack a
        covariate, and conditions on their states.
    **others
        Refused, with a remedy. For ``order`` and ``hold_back``, use `BDARModel`.

    Attributes
    ----------
    endog : ndarray, shape (rows, 2)
        The states as codes from 0, in order of unit and time; -1 is missing.
    nobs : int
        The number of rows after the first with something observed.

    Notes
    -----
    The parameters are ``p[<series>=<state>]`` for every state that occurs but the
    last, which is implied, each series' followed by any reach; then ``phi[<series>]``
    twice, or ``phi``; then ``delta_innovation`` and ``delta_mechanism`` where the
    variant has them.

    References
    ----------
    Nalpantidi, A. and Karlis, D. A Bivariate DAR(1) model for ordinal time series.
    arXiv:2510.05680.

    Examples
    --------
    >>> from bdar_sm import BDAR1Model, datasets, discretize
    >>> states = discretize(datasets.load_us_growth(), quantiles=3)
    >>> results = BDAR1Model(states, variant=3).fit()
    >>> results.params.filter(like="phi").round(2).to_dict()
    {'phi[gdp]': 0.53, 'phi[consumption]': 0.51}
    """

    def __init__(
        self,
        endog: TableLike,
        exog: TableLike | None = None,
        *,
        variant: int = 5,
        copula: str | Copula = "frank",
        mechanism_copula: str | Copula | None = None,
        equal_phi: bool = False,
        states: PerSeries[States] | None = None,
        margins: PerSeries[str] = "categorical",
        exog_persistence: TableLike | None = None,
        feedback: bool = False,
        local: PerSeries[bool] = False,
        absorbing: PerSeries[State | States] | None = None,
        shrinkage: float = 0.0,
        groups: NameOrColumn | None = None,
        time: NameOrColumn | None = None,
        freq: Frequency | None = None,
        na_values: MissingValues | None = None,
        missing: str = "none",
        **others: Any,
    ) -> None:
        remedy = "Use BDARModel, which has all the same options and this one too."
        remedies = dict.fromkeys(["order", "hold_back"], remedy)
        remedies |= dict.fromkeys(["lags", "p"], "Use BDARModel, with order=.")
        refuse_keywords("BDAR1Model", others, remedies)
        super().__init__(
            endog,
            exog,
            variant=variant,
            copula=copula,
            mechanism_copula=mechanism_copula,
            equal_phi=equal_phi,
            states=states,
            margins=margins,
            exog_persistence=exog_persistence,
            feedback=feedback,
            local=local,
            absorbing=absorbing,
            shrinkage=shrinkage,
            groups=groups,
            time=time,
            freq=freq,
            na_values=na_values,
            missing=missing,
        )
