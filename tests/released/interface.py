"""The public names of the package, with their members and signatures.

Run this file when names are added, to record them in ``interface.json``. A release may
add names and optional arguments, and may take none away.
"""

import inspect
import json
from pathlib import Path

from helpers import design, fit
from statsmodels.base.wrapper import ResultsWrapper

import bdar_sm
from bdar_sm import BDAR1Model, BDARModel, DARModel, MDARModel, NDARMAModel

RECORD = Path(__file__).with_suffix(".json")


def returned_objects():
    """Return one object of each kind that users get back, or build."""
    data = design().simulate(120, rng=0)
    results = fit(BDAR1Model(data, variant=1))
    test = bdar_sm.lr_test(results, fit(BDAR1Model(data, variant=3)))
    trend = fit(BDAR1Model(data, data.index / 120, variant=1))
    many = fit(MDARModel(data, variant=1))
    return {
        "BDAR1Model": results.model,
        "BDARModel": BDARModel(data, order=2),
        "MDARModel": many.model,
        "NDARMAModel": NDARMAModel(data["y1"]),
        "MDARResults": many,
        "ManyProcess": many.process,
        "DARModel": DARModel(data["y1"]),
        "BDAR1Results": results,
        "NDARMAResults": fit(DARModel(data["y1"])),
        "Backtest": bdar_sm.backtest(results, 115),
        "Bootstrap": results.bootstrap(5, rng=0),
        "Comparison": bdar_sm.compare_models(data, variants=[1]),
        "FeedbackProcess": fit(BDAR1Model(data, variant=1, feedback=True)).process,
        "Forecast": results.forecast(method="exact"),
        "HypothesisTest": test,
        "MarginalEffects": trend.get_margeff(),
        "Profile": results.profile("phi[y1]", [0.4]),
        "SimulationStudy": bdar_sm.simulation_study(design(), 100, 3, rng=0),
        "Summary": results.summary(),
        "Summary2": results.summary2(),
    }


def signature(function):
    """Return each parameter as [name, kind, default]; a required one has no default."""
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def members(prefix, owner):
    """Describe the members that the package itself gives a class or an object."""
    if isinstance(owner, ResultsWrapper):
        owner = owner._results
    kind = owner if inspect.isclass(owner) else type(owner)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("bdar_sm")]
    names = {name for base in ours for name in vars(base)}
    if owner is not kind:
        names |= set(vars(owner))
    for name in sorted(name for name in names if not name.startswith("_")):
        value = getattr(kind, name, None)
        is_method = inspect.isfunction(value) or inspect.ismethod(value)
        yield f"{prefix}.{name}", signature(value) if is_method else None


def describe():
    """Return every public name with its signature, or None if it is not called."""
    found = {"datasets.load_us_growth": signature(bdar_sm.datasets.load_us_growth)}
    # Users get these from fit() and forecast(), and never call them.
    returned = {"BDAR1Results", "NDARMAResults", "Forecast", "BoundaryWarning"}
    for name in bdar_sm.__all__:
        value = getattr(bdar_sm, name)
        called = callable(value) and name not in returned
        found[name] = signature(value) if called else None
        if inspect.isclass(value):
            found.update(members(name, value))
    for name, value in returned_objects().items():
        found.update(members(name, value))
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(describe().items())]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
