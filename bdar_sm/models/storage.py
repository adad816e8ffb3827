"""Saved results: a pickle of built-in values with a format number.

The only name in a file is ``bdar_sm._restore``, apart from a user's own copula class.
A new format adds a migration to `_MIGRATIONS`, and a saved file to the tests.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from statsmodels.iolib.smpickle import load_pickle

from bdar_sm.data.dataset import Dataset, support
from bdar_sm.data.design import Design
from bdar_sm.data.formula import Formula
from bdar_sm.data.plain import pack, unpack
from bdar_sm.data.scale import Scale
from bdar_sm.data.timeline import Timeline
from bdar_sm.kernels.law import Covariates, Origin
from bdar_sm.models.bdar import BDAR1Model, PairOptions
from bdar_sm.models.facts import Facts
from bdar_sm.models.fit import Fit
from bdar_sm.models.ndarma import DARModel, NDARMAModel, SingleOptions
from bdar_sm.models.results import DiscreteResults, DiscreteResultsWrapper

FORMAT = 1
# Each entry turns the state of its format into that of the next.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
_MODELS: dict[str, tuple[Any, Any]] = {
    "BDAR1Model": (BDAR1Model, PairOptions),
    "DARModel": (DARModel, SingleOptions),
    "NDARMAModel": (NDARMAModel, SingleOptions),
}


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def reduced(results: DiscreteResults) -> tuple[Any, ...]:
    """Return what pickle needs to save results."""
    model = results.model
    data = model._data
    state = {
        "model": next(
            name for name, (cls, _) in _MODELS.items() if isinstance(model, cls)
        ),
        "options": _fields(model._options),
        "scales": [_fields(scale) for scale in data.scales],
        "seen": [own.seen for own in model._likelihood.supports],
        "codes": data.codes,
        "source": data.source,
        "timeline": _fields(data.timeline),
        "covariates": list(data.covariates),
        "designs": [
            {"names": d.names, "formula": d.formula and d.formula.__getstate__()}
            for d in data.designs
        ],
        "fit": _fields(results._fit),
        "removed": None,
    }
    if model._removed:
        state["removed"] = {
            "facts": _fields(model._facts),
            "origin": results._origin._asdict(),
        }
    return _restore, ({"format": FORMAT, **pack(state)},)


def _restore(saved: dict[str, Any]) -> DiscreteResultsWrapper:
    """Rebuild results from their saved state."""
    if saved["format"] > FORMAT:
        raise ValueError(
            f"The results were saved in format {saved['format']}, and this release "
            f"reads up to {FORMAT}. Upgrade bdar_sm."
        )
    state = unpack(saved)
    for number in range(saved["format"], FORMAT):
        state = _MIGRATIONS[number](state)
    data = Dataset(
        tuple(Scale(**scale) for scale in state["scales"]),
        state["codes"],
        Timeline(**state["timeline"]),
        Covariates(*state["covariates"]),
        tuple(
            Design(d["names"], d["formula"] and Formula(**d["formula"]))
            for d in state["designs"]
        ),
        state["source"],
    )
    (cls, options), removed = _MODELS[state["model"]], state["removed"]
    supports = list(map(support, data.scales, state["seen"]))
    model = cls._on(
        data,
        options(**state["options"]),
        supports,
        removed and Facts(**removed["facts"]),
    )
    results: DiscreteResultsWrapper = model._results(Fit(**state["fit"]))
    if removed:
        results._results.__dict__["_origin"] = Origin(**removed["origin"])
    return results


# Files name this function where it will stay, wherever its code moves.
_restore.__module__ = "bdar_sm"


def load(fname: Any) -> DiscreteResultsWrapper:
    """Open results that ``results.save`` wrote.

    The file is a pickle, so open only files that you trust.

    Parameters
    ----------
    fname : path or file

    Returns
    -------
    BDAR1Results or NDARMAResults
    """
    results = load_pickle(fname)
    if not isinstance(results, DiscreteResultsWrapper):
        raise ValueError(
            f"The file holds a {type(results).__name__}, not results of bdar_sm."
        )
    return results
