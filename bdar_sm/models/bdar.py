"""The bivariate DAR(1) model and its results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, cast

from bdar_sm.data import intake
from bdar_sm.distributions.copula import Copula
from bdar_sm.distributions.registry import list_choices
from bdar_sm.fitting.options import PairOptions, check_shrinkage
from bdar_sm.fitting.specification import Specification
from bdar_sm.inference.causality import granger_test
from bdar_sm.inference.hypothesis import HypothesisTest
from bdar_sm.models.model import DiscreteModel
from bdar_sm.models.results import DiscreteResults
from bdar_sm.processes.pair import BDAR1Process, FeedbackProcess, pair_process


class BDAR1Results(DiscreteResults):
    """The results of a `BDAR1Model`.

    Besides the members below, these have statsmodels' usual ``params``, ``pvalues``,
    ``aic``, ``bic``, ``nobs``, ``mle_retvals``, ``f_test`` and ``load``.
    """

    @property
    def process(self) -> BDAR1Process | FeedbackProcess:
        """The fitted process; there is none with covariates, which make it vary."""
        return pair_process(self._fit)

    def test_causality(
        self,
        caused: Any,
        causing: Any = None,
        *,
        method: str | None = None,
        repetitions: int = 999,
        rng: Any = None,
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


@list_choices
class BDAR1Model(DiscreteModel):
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
    absorbing : list or dict of lists, optional
        States that are never left, such as default; a dict gives them by series.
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
    na_values : scalar, list or dict, optional
        Codes that mean missing, such as ``[-9, 99]`` or ``"NR"``; a dict gives them by
        series.
    missing : {"none", "drop", "raise"}, default "none"
        Use the exact likelihood with gaps; do so after treating incomplete rows as
        wholly unobserved; or refuse gaps. "drop" also leaves out the rows that lack a
        covariate, and conditions on their states.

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

    _results_class = BDAR1Results

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        variant: int = 5,
        copula: str | Copula = "frank",
        mechanism_copula: str | Copula | None = None,
        equal_phi: bool = False,
        states: Any = None,
        margins: str | Sequence[str] | Mapping[Any, str] = "categorical",
        exog_persistence: Any = None,
        feedback: bool = False,
        local: bool | Sequence[bool] | Mapping[Any, bool] = False,
        absorbing: Any = None,
        shrinkage: float = 0.0,
        groups: Any = None,
        time: Any = None,
        freq: Any = None,
        na_values: Any = None,
        missing: str = "none",
    ) -> None:
        pair = intake.for_each_series(margins, endog, "margins")
        options = PairOptions(
            variant=variant,
            copula=copula,
            mechanism_copula=mechanism_copula,
            equal_phi=equal_phi,
            margins=pair,
            feedback=feedback,
            local=(False, False),
            absorbing=((), ()),
            shrinkage=check_shrinkage(shrinkage),
            missing=missing,
        )
        data = intake.read(
            endog,
            count=2,
            states=states,
            margins=options.margin_types,
            groups=groups,
            time=time,
            freq=freq,
            na_values=na_values,
            missing=missing,
            covariates=(exog, exog_persistence),
        )
        options = options.with_moves(local, absorbing, data)
        super().__init__(Specification.build(data, options))

    @property
    def variant(self) -> int:
        """The number of the paper's Model."""
        return cast(PairOptions, self._spec.options).variant
