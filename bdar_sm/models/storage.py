"""Saved results: a pickle of built-in values with a format number.

The only name in a file is ``bdar_sm._restore``, apart from a user's own copula class.
A new format adds a migration to `_MIGRATIONS`, and a saved file to the tests.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from statsmodels.iolib.smpickle import load_pickle

from bdar_sm.data.dataset import Dataset, support
from bdar_sm.data.design import Design
from bdar_sm.data.formula import Formula
from bdar_sm.data.scale import Scale
from bdar_sm.data.timeline import Timeline
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.rows import Covariates
from bdar_sm.models.bdar import BDAR1Model, PairOptions
from bdar_sm.models.facts import SampleInfo
from bdar_sm.models.fit import Fit
from bdar_sm.models.ndarma import DARModel, NDARMAModel, SingleOptions
from bdar_sm.models.packing import pack, unpack
from bdar_sm.models.results import DiscreteResults, DiscreteResultsWrapper

FORMAT = 1
# Each entry turns the state of its format into that of the next.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
_MODELS: dict[str, Any] = {
    "BDAR1Model": BDAR1Model,
    "DARModel": DARModel,
    "NDARMAModel": NDARMAModel,
}
State = dict[str, Any]

# Each table maps the keys in a file, which never change, to the fields that hold them.
_SCALE = {
    "name": "name",
    "labels": "labels",
    "ordered": "ordered",
    "declared": "declared",
}
_TIMELINE = {
    "times": "times",
    "offsets": "offsets",
    "units": "units",
    "period": "period",
    "timed": "timed",
}
_FORMULA = {
    "text": "text",
    "training": "training",
    "names": "names",
    "imports": "imports",
    "checksums": "checksums",
}
_FIT = {
    "params": "params",
    "llf": "llf",
    "fixed": "fixed",
    "root": "root",
    "cov_root": "cov_root",
    "at_bound": "at_bound",
    "flat": "flat",
    "unidentified": "unidentified",
    "separated": "separated",
    "kinked": "kinked",
    "retvals": "retvals",
    "settings": "settings",
    "borrowed": "from_other_data",
}
_SAMPLE_INFO = {
    "nobs": "nobs",
    "rows": "rows",
    "span": "span",
    "missing": "missing",
    "units": "units",
    "unused_rows": "unused_rows",
    "unused_units": "unused_units",
    "digest": "digest",
}
_FILTERED_STATE = {
    "owner": "owner",
    "states": "states",
    "weights": "weights",
}


def _save_options(options: Any) -> dict[str, Any]:
    shared = {"margins": options.margins, "missing": options.missing}
    if isinstance(options, SingleOptions):
        return {"p": options.p, "q": options.q, "hold_back": options.hold_back} | shared
    return shared | {
        "variant": options.variant,
        "copula": options.copula,
        "mechanism_copula": options.mechanism_copula,
        "equal_phi": options.equal_phi,
        "feedback": options.feedback,
    }


def _open_options(model: str, saved: State) -> Any:
    if model != "BDAR1Model":
        return SingleOptions(
            p=saved["p"],
            q=saved["q"],
            hold_back=saved["hold_back"],
            margins=saved["margins"],
            missing=saved["missing"],
        )
    return PairOptions(
        variant=saved["variant"],
        copula=saved["copula"],
        mechanism_copula=saved["mechanism_copula"],
        equal_phi=saved["equal_phi"],
        margins=saved["margins"],
        feedback=saved["feedback"],
        missing=saved["missing"],
    )


def _write(record: Any, keys: Mapping[str, str]) -> State:
    return {key: getattr(record, field) for key, field in keys.items()}


def _read(saved: State, keys: Mapping[str, str]) -> State:
    return {field: saved[key] for key, field in keys.items()}


def reduced(results: DiscreteResults) -> tuple[Any, ...]:
    """Return what pickle needs to save results."""
    model = results.model
    data = model._data
    state = {
        "model": next(name for name, cls in _MODELS.items() if isinstance(model, cls)),
        "options": _save_options(model._options),
        "scales": [_write(scale, _SCALE) for scale in data.scales],
        "seen": [support.seen for support in model._likelihood.supports],
        "codes": data.codes,
        "source": data.source,
        "timeline": _write(data.timeline, _TIMELINE),
        "covariates": [data.covariates.exog, data.covariates.persistence],
        "designs": [
            {
                "names": d.names,
                "formula": d.formula and _write(d.formula.portable(), _FORMULA),
            }
            for d in data.designs
        ],
        "fit": _write(results._fit, _FIT),
        "removed": None,
    }
    if model._removed:
        state["removed"] = {
            "facts": _write(model._facts, _SAMPLE_INFO),
            "origin": _write(results._origin, _FILTERED_STATE),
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
        tuple(Scale(**_read(scale, _SCALE)) for scale in state["scales"]),
        state["codes"],
        Timeline(**_read(state["timeline"], _TIMELINE)),
        Covariates(*state["covariates"]),
        tuple(
            Design(
                d["names"], d["formula"] and Formula(**_read(d["formula"], _FORMULA))
            )
            for d in state["designs"]
        ),
        state["source"],
    )
    removed = state["removed"]
    model = _MODELS[state["model"]]._on(
        data,
        _open_options(state["model"], state["options"]),
        list(map(support, data.scales, state["seen"])),
        removed and SampleInfo(**_read(removed["facts"], _SAMPLE_INFO)),
    )
    results: DiscreteResultsWrapper = model._results(Fit(**_read(state["fit"], _FIT)))
    if removed:
        last = FilteredState(**_read(removed["origin"], _FILTERED_STATE))
        results._results.__dict__["_origin"] = last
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
