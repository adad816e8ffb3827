"""What the sweep holds each case to. A check raises AssertionError at a fault."""

import inspect
import io
import linecache
import traceback
import warnings
from functools import cached_property
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ModelWarning, PerfectSeparationWarning
from sweep.brute_force import TooLargeError, brute_force
from sweep.cases import STEPS, conflicts

import bdar_sm

PACKAGE = Path(bdar_sm.__file__).parent


class Trial:
    """A case with its fit, which the checks share."""

    def __init__(self, case):
        self.case = case

    @cached_property
    def results(self):
        return self.case.fit()

    @property
    def objective(self):
        return objective(self.results)

    @cached_property
    def forecast(self):
        return self.results.get_forecast(STEPS, **self.case.ahead)

    @property
    def many(self):
        return self.case["model"] == "MDARModel"

    def units(self):
        table = self.case.table_as_used
        if not self.case["panel"]:
            return [table]
        return [rows for _, rows in table.groupby("unit")]

    def filtered(self, params, names=None):
        """Return the brute-force model, and what it finds in each usable unit."""
        model = brute_force(self.case, params, names)
        found = [model.filter(rows) for rows in self.units()]
        return model, [each for each in found if each[2]]

    @cached_property
    def brute(self):
        """Those at the estimates: of the whole model, or of each of many series."""
        groups = [[name] for name in self.case.names] if self.many else [None]
        return [self.filtered(self.results.params, names) for names in groups]


def objective(results):
    return results._fit.objective


def assert_margins(tables, model, laws, what):
    """Compare each series' table with the laws of its rows."""
    for axis, name in enumerate(model.names):
        others = tuple(1 + i for i in range(len(model.names)) if i != axis)
        expected = np.sum(laws, axis=others)
        found = tables[name].set_axis(list(tables[name].columns), axis=1)
        found = found.reindex(columns=range(expected.shape[1]), fill_value=0)
        assert_allclose(found, expected, atol=2e-6, err_msg=f"{what} of {name}")


def likelihood(trial):
    """The log-likelihood is the brute-force one, at the estimates and elsewhere."""
    results, model = trial.results, trial.results.model
    if trial.many:
        for name, (_, units) in zip(trial.case.names, trial.brute, strict=True):
            rows = trial.case.table_as_used[name].dropna()
            predicted = results.predict()[name].reindex(rows.index).dropna()
            chances = [row[rows[period]] for period, row in predicted.iterrows()]
            assert_allclose(np.log(chances).sum(), sum(u[0] for u in units), atol=1e-4)
        return
    assert_allclose(results.llf, sum(unit[0] for unit in trial.brute[0][1]), atol=1e-4)
    assert_allclose(model.loglikeobs(results.params).sum(), results.llf, atol=1e-4)
    start = pd.Series(model.start_params, model.param_names)
    start[start.index.str.match(r"(beta|gamma)\[.*(x|w|L1)\]")] = 0.4
    expected = sum(unit[0] for unit in trial.filtered(start)[1])
    assert_allclose(model.loglike(start), expected, atol=1e-5)


def predictions(trial):
    """Each row's predicted law is the brute-force one."""
    predicted = trial.results.predict()
    for model, units in trial.brute:
        laws = {period: law for _, found, _ in units for period, law in found.items()}
        assert_margins(predicted.loc[list(laws)], model, list(laws.values()), "predict")


def forecasts(trial):
    """Exact forecasts, joint tables and first passages are the brute-force ones."""
    for model, units in trial.brute:
        laws = [law for *_, state in units for law in model.forecast(state)]
        assert_margins(trial.forecast.marginals, model, laws, "forecast")
    model, units = trial.brute[0]
    if model.order and trial.case["model"] != "NDARMAModel":
        hits = [[law[1].sum() for law in model.forecast(u[2], avoid=1)] for u in units]
        passage = trial.results.first_passage({"a": [1]}, STEPS, **trial.case.ahead)
        assert_allclose(passage["probability"], np.cumsum(hits, 1).ravel(), atol=2e-6)
    # Correlations that form no valid matrix are changed before they are used.
    if len(trial.case.names) > 1 and "valid" not in str(trial.results.summary()):
        if trial.many:
            model, units = trial.filtered(trial.results.params, ["a", "b"])
        laws = [law.ravel() for *_, state in units for law in model.forecast(state)]
        joint = trial.forecast.select(["a", "b"]).joint
        joint = joint.set_axis(joint.columns.to_flat_index(), axis=1)
        cells = pd.Index(list(np.ndindex(*model.sizes)), tupleize_cols=False)
        assert_allclose(joint.reindex(columns=cells, fill_value=0), laws, atol=2e-6)


def simulations(trial):
    """Simulated forecasts are the exact ones, and no simulation revives a unit."""
    case, paths = trial.case, 2000
    simulated = trial.results.forecast(STEPS, repetitions=paths, rng=0, **case.ahead)
    # Paths of many series use the past of all to fill in a last row.
    for name in [] if trial.many and case["gaps"] else case.names:
        exact, found = trial.forecast.marginals[name].align(simulated.marginals[name])
        exact, found = exact.fillna(0).to_numpy(), found.fillna(0).to_numpy()
        spread = np.sqrt((exact * (1 - exact)).clip(0) / paths)
        assert (np.abs(found - exact) <= 5 * spread + 3 / paths).all(), name
    samples = trial.results.simulate(rng=0, repetitions=4)["a"]
    for state in case.absorbing("a"):
        arrived = samples.eq(state)
        arrived = (arrived.groupby(level=0) if case["panel"] else arrived).cummax()
        assert not (arrived & samples.notna() & samples.ne(state)).any(axis=None)


def smaller_models(trial):
    """Yield each model with one option less, and the values that reduce to it."""
    case, names = trial.case, trial.results.model.param_names

    def held(pattern, value):
        return dict.fromkeys(pd.Series(names)[lambda s: s.str.contains(pattern)], value)

    if case["local"]:
        yield case.but(local=False), held("^reach", 1)
    if case["feedback"]:
        yield case.but(feedback=False), held(r"^beta.*\.L1", 0)
    if case["covariates"] == "margins" and case["gaps"] != "dropped":
        yield case.but(covariates=None), held(":x", 0)
    if case["shrinkage"] or trial.many:  # whose penalty rules the other reductions out
        return
    if case["order"] > 1:
        yield case.but(order=case["order"] - 1), held(rf"^phi.*L{case['order']}", 0)
    if case["model"] == "NDARMAModel":
        yield case.but(innovations=0), held("^psi", 0)
    if case["margin"] in ("negative_binomial", "zero_inflated_poisson"):
        yield case.but(margin="poisson"), held("^alpha|^inflation", 0)
    if len(case.names) == 2:
        independence = int(case["copula"] in ("gumbel", "joe"))
        variant = case["variant"] or 5
        if variant > 2:
            yield case.but(variant=1), held("^delta", independence)
        if variant == 5:
            yield case.but(variant=2), {}
            yield case.but(variant=3), held("^delta_mechanism", independence)
            yield case.but(variant=4), held("^delta_innovation", independence)


def nesting(trial):
    """No nested model fits better, and a restricted one equals that it reduces to."""
    model = trial.results.model
    free = trial.case.fit(model, {}) if trial.case["fixed"] else trial.results
    for case, constraints in smaller_models(trial):
        small = case.fit(constraints={})
        # The model holds the phi of two states under feedback, which then nests less.
        if free.fixed_params != small.fixed_params:
            continue
        if not trial.many:
            assert objective(small) <= objective(free) + 1e-3, case.changes
        if constraints and (not trial.many or case["variant"] == 1):
            reduced = objective(model.fit_constrained(constraints))
            assert_allclose(reduced, objective(small), atol=2e-3, err_msg=case.changes)


def order_of_series_and_units(trial):
    """Neither changes the maximum."""
    case, table = trial.case, trial.case.table
    if case["panel"]:
        table = table.rename(index=lambda unit: 100 - unit, level="unit")
    model = case.model(table.sample(frac=1, random_state=0), case.names[::-1])
    free = case.fit(trial.results.model, {}) if case["fixed"] else trial.results
    assert_allclose(objective(case.fit(model, {})), objective(free), atol=2e-3)


def saving(trial):
    """A saved fit has the same summary and forecasts, with its data or without."""
    for remove_data in (False, True):
        file = io.BytesIO()
        trial.results.save(file, remove_data)
        loaded = bdar_sm.load(io.BytesIO(file.getvalue()))
        assert str(loaded.summary()) == str(trial.results.summary())
        forecast = loaded.get_forecast(STEPS, **trial.case.ahead)
        for name, table in trial.forecast.marginals.items():
            pd.testing.assert_frame_equal(forecast.marginals[name], table)


def new_rows(trial):
    """Applying the fit to the first rows and appending the rest gives the fit again."""
    case, table = trial.case, trial.case.table
    table = table[[*case.names, *case.covariates[0], *case.covariates[1]]]
    early = table.index.get_level_values(-1) < (4 if case["panel"] else 40)
    again = trial.results.apply(table[early]).append(table[~early])
    if not trial.many:
        assert_allclose(again.llf, trial.results.llf, atol=1e-4)
    for name, found in again.get_forecast(STEPS, **case.ahead).marginals.items():
        assert_allclose(found, trial.forecast.marginals[name], atol=1e-6)


def covariance(trial):
    """Away from the bounds, the errors are those of the textbook's formulas."""
    case, results, model = trial.case, trial.results, trial.results.model
    free = ~results.params.index.isin(list(results.fixed_params))
    if trial.many or case["shrinkage"] or results.bse[free].isna().any():
        assert (results.bse.dropna() >= 0).all()
        return
    scores = model.score_obs(results.params)[:, free]
    expected = np.linalg.inv(-model.hessian(results.params)[np.ix_(free, free)])
    if case["covariance"] == "cluster":
        rows = results.resid.dropna(how="all").index.get_level_values(0)
        scores, (n, k) = (
            pd.DataFrame(scores).groupby(rows).sum().to_numpy(),
            scores.shape,
        )
        scores = scores * np.sqrt(len(scores) / (len(scores) - 1) * (n - 1) / (n - k))
    if case["covariance"] in ("HC0", "cluster"):
        expected = expected @ scores.T @ scores @ expected
    if case["covariance"] != "HAC":
        assert_allclose(
            results.bse[free], np.diag(expected) ** 0.5, rtol=5e-3, atol=1e-6
        )


def backtest(trial):
    """The first forecast of a backtest is that of a fit to the rows before it."""
    start = 5 if trial.case["panel"] else 40
    contest = bdar_sm.backtest(trial.results, str(start), refit_every=None, rng=0)
    assert np.isfinite(contest.scores["rps"]).all()
    str(contest.summary())


CHECKS = [
    likelihood,
    predictions,
    forecasts,
    simulations,
    saving,
    new_rows,
    covariance,
    nesting,
    order_of_series_and_units,
    backtest,
]


def is_refusal(error):
    """Say whether the package itself raised an error, in words of its own."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    line = linecache.getline(place.filename, place.lineno).strip()
    kinds = ValueError, TypeError, NotImplementedError, AttributeError
    ours = PACKAGE in Path(place.filename).parents
    return ours and line.startswith("raise ") and isinstance(error, kinds)


def outcome(function, *arguments):
    """Call a check, and return "right", "refused" or "unfinished" with any message.

    A fault is raised. The package's own warnings are expected in samples this short.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ModelWarning)
        warnings.simplefilter("ignore", PerfectSeparationWarning)
        try:
            function(*arguments)
        except TooLargeError:
            return "unfinished", "too many counts for brute force"
        except Exception as error:
            if not is_refusal(error):
                raise
            return "refused", str(error)
        finally:
            plt.close("all")
    return "right", ""


def refused_by_name(case):
    """Options in conflict are refused with the name of one of them."""
    result, message = outcome(case.fit)
    assert result == "refused"
    assert any(word in message for word in conflicts(case.options)), message


def _arguments(trial):
    """Return the arguments of each public method that needs some, or would be slow."""
    case, results = trial.case, trial.results
    few, event = {"repetitions": 1, "rng": 0}, {"a": [1]}
    free = [name for name in results.params.index if name not in results.fixed_params]
    table = case.table[[*case.names, *case.covariates[0], *case.covariates[1]]]
    later = table.loc[[table.index[-1]]].rename(
        lambda t: t + 1, level=table.index.nlevels - 1
    )
    last = [[1] * len(case.names)] * max(case["order"], 1)
    # A model of one parameter may have none free, and must then refuse to test it.
    tested = (free or results.model.param_names)[-1]
    restriction = np.eye(len(results.params))[[results.model.param_names.index(tested)]]
    at_estimates = (
        "hessian information loglike loglikeobs nloglike nloglikeobs score score_obs"
    )
    return {
        **dict.fromkeys(at_estimates.split(), ([results.params], {})),
        **dict.fromkeys(["expandparams", "reduceparams"], ([results.params], {})),
        **dict.fromkeys(["t_test", "wald_test", "f_test"], ([restriction], {})),
        **dict.fromkeys(["dependence", "run_lengths"], ([3], few)),
        "model.predict": ([results.params], {}),
        "append": ([later], {"refit": True}),
        "apply": ([table], {}),
        "extend": ([later], {}),
        "bootstrap": ([2], {"rng": 0}),
        "compare_lr_test": ([results], {}),
        "first_passage": ([event, STEPS], {"alpha": 0.5, **few, **case.ahead}),
        "results.forecast": ([STEPS], {"method": "bootstrap", **few, **case.ahead}),
        "get_forecast": ([STEPS], case.ahead),
        "plot_diagnostics": ([3], few),
        "profile": ([tested, [results.params[tested]]], {}),
        "test_causality": (["a"], {"method": "bootstrap", **few}),
        "test_goodness_of_fit": ([], few),
        "process.forecast": ([last, STEPS], {"method": "exact"}),
        "process.simulate": ([20], {"rng": 0}),
        "mean_first_passage": ([event], {}),
        "pair": (["a", "b"], {}),
        "probability": ([event], {}),
        "get_nlfun": ([np.sum], {}),
        "select": (["a"], {}),
        **{
            f"get_forecast.{name}": ([], {"unit": table.index[-1][0]})
            for name in ("plot", "plot_joint")
            if case["panel"]
        },
    }


# The checks above call these, or they build or change the object that has them.
_ELSEWHERE = {"fit", "fit_constrained", "from_formula", "initialize", "load", "save"}
_ELSEWHERE |= {"remove_data", "add_extra_txt"}
# What these return is the package's own, so their members are called too.
_FOLLOWED = {"bootstrap", "get_forecast", "get_margeff", "process", "profile"}
_FOLLOWED |= {"test_goodness_of_fit", "test_causality"}


def public_calls(trial, plots=True):
    """Yield a name and a call for each public member of the results and what they give.

    Each call must be made before the next is asked for.
    """
    arguments = _arguments(trial)

    def members(label, owner):
        inner = getattr(owner, "_results", owner)
        for name in dir(type(inner)):
            if (
                name.startswith("_")
                or name in _ELSEWHERE
                or ("plot" in name and not plots)
            ):
                continue
            values = []

            def call(name=name, values=values):
                value = getattr(owner, name)
                if inspect.ismethod(value):
                    given = arguments.get(
                        f"{label}.{name}", arguments.get(name, ([], {}))
                    )
                    value = value(*given[0], **given[1])
                values.append(value)
                str(value)
                if name == "summary":
                    value.as_latex(), value.as_html(), value.as_csv()

            yield f"{label}.{name}", call
            if values and name in _FOLLOWED and label == "results":
                yield from members(name, values[0])

    yield from members("results", trial.results)
    yield from members("model", trial.results.model)
