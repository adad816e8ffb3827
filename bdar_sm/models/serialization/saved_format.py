"""A fit as built-in values with a format number, and the migrations of old formats.

The keys written here are a promise to users: their files must open in every later
release. To change what is stored, raise `FORMAT`, add a migration, and run
``tests/saved_cases.py`` to keep files of the new format as tests.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.data.dataset import Dataset, support
from bdar_sm.data.design import Design
from bdar_sm.data.formula import terms
from bdar_sm.data.formula.terms import Formula
from bdar_sm.data.states.scale import Scale
from bdar_sm.data.time.timeline import Timeline
from bdar_sm.fitting.fit import RELEASE, Fit
from bdar_sm.fitting.options import ManyOptions, Options, PairOptions, SingleOptions
from bdar_sm.fitting.sample_info import SampleInfo
from bdar_sm.fitting.specification import Specification
from bdar_sm.inference.wald import Wald
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.rows import Covariates
from bdar_sm.models.serialization.codec import Lost, pack, unpack
from bdar_sm.models.serialization.container import (
    RefusedFileError,
    State,
    damaged,
    seal,
    unseal,
)

FORMAT = RELEASE


def _from_format_1(state: State) -> State:
    """Add the flags and counts that format 1 lacks, and change none of its numbers."""
    fit = state["fit"]
    params = fit["params"]
    # A threshold's stand-in is at least 10,000 from 0, and a delta's is 1e12.
    stand_in = fit["at_bound"] & ~fit["flat"] & (np.abs(params) > 5000)
    fit["infinite"] = np.sign(params) * (fit["separated"] | stand_in)
    fit["beside_bound"] = np.zeros(len(params), dtype=bool)
    fit |= {"first_release": True, "penalty": 0.0, "misfits": ()}
    series = len(state["scales"])
    state["options"] = {
        "feedback": False,
        "local": (False,) * series,
        "absorbing": ((),) * series,
        "shrinkage": 0.0,
        "order": 1,
        "hold_back": 1,
        **state["options"],
    }
    for design in state["designs"]:
        design["variables"] = None
        if design["formula"]:
            design["formula"] |= {
                "matrices": {},
                "optional": [],
                "dropped": [],
                "shadowed": [],
            }
    for scale in state["scales"]:
        scale |= {"na_values": (), "formula": None}
    state["timeline"] |= {
        "consecutive": _was_irregular(state["timeline"]),
        "freq": None,
    }
    state["breaks"] = None
    if state["removed"]:
        state["removed"]["facts"] |= {"moves": None, "dropped_rows": 0, "frequency": ""}
    return state


def _was_irregular(timeline: State) -> bool:
    """Say whether times of format 1 counted as consecutive, as trading days do."""
    times, period = timeline["times"], timeline["period"]
    if not isinstance(period, pd.offsets.BusinessDay):
        return bool(timeline["timed"] and period is None)
    days = times.tz_localize(None).to_numpy("datetime64[D]")
    steps = np.busday_count(
        days[:-1], days[1:], busdaycal=period.calendar or np.busdaycalendar()
    )
    return bool((np.delete(steps, timeline["offsets"][1:-1] - 1) != period.n).any())


def _from_format_2(state: State) -> State:
    """Add what format 2 lacks, and change none of its numbers."""
    state["fit"]["release"] = 1 if state["fit"].pop("first_release") else 2
    state["fit"] |= {"fitted_df_resid": None, "profiles": {}}
    for formula in _formulas(state):
        formula |= {"unused_levels": {}, "exact": False}
    for design, values in zip(state["designs"], state["covariates"], strict=True):
        if design["formula"] and design["variables"] is not None:
            _renew_checksums(design, values, state["source"])
    return state


def _renew_checksums(design: State, values: Array, source: Array | None) -> None:
    """Take a formula's checksums from the covariates, if they are of its training rows.

    Those of format 2 miss a change of sign, and values that change rows.
    """
    formula, variables = design["formula"], design["variables"]
    if source is not None:
        values = values[np.argsort(source)[(source < 0).sum() :]]
    complete = variables.drop(columns=formula["optional"]).notna().all(axis=1)
    rows, training = variables[complete].astype(object), formula["training"]
    same_rows = rows.reset_index(drop=True).equals(training.astype(object))
    if not same_rows or len(values) != len(variables):
        return
    with_intercept = np.insert(values[complete], 0, 1, axis=1)
    if terms.match(with_intercept, formula["checksums"]):
        formula["checksums"] = terms.checksums(with_intercept)


def _formulas(state: State) -> list[State]:
    """Return the formulas of a state's covariates and series."""
    parts = [*state["designs"], *state["scales"]]
    return [part["formula"] for part in parts if part["formula"]]


# Each entry turns the state of its format into that of the next.
_MIGRATIONS: dict[int, Callable[[State], State]] = {
    1: _from_format_1,
    2: _from_format_2,
}

# Each table maps the keys in a file, which never change, to the fields that hold them.
_SCALE = {
    "name": "name",
    "labels": "labels",
    "ordered": "ordered",
    "declared": "declared",
    "na_values": "na_values",
}
_TIMELINE = {
    "times": "times",
    "offsets": "offsets",
    "units": "units",
    "period": "period",
    "timed": "timed",
    "consecutive": "consecutive",
    "freq": "freq",
}
_FORMULA = {
    "text": "text",
    "training": "training",
    "names": "names",
    "imports": "imports",
    "checksums": "checksums",
    "matrices": "matrices",
    "optional": "optional",
    "dropped": "dropped",
    "shadowed": "shadowed",
    "unused_levels": "unused_levels",
    "exact": "exact",
}
_FIT = {
    "params": "params",
    "llf": "llf",
    "penalty": "penalty",
    "misfits": "stored_misfits",
    "fixed": "fixed",
    "root": "root",
    "cov_root": "cov_root",
    "at_bound": "at_bound",
    "flat": "flat",
    "unidentified": "unidentified",
    "separated": "separated",
    "infinite": "infinite",
    "beside_bound": "beside_bound",
    "kinked": "kinked",
    "retvals": "retvals",
    "settings": "settings",
    "borrowed": "from_other_data",
    "fitted_df_resid": "fitted_df_resid",
    "release": "release",
    "profiles": "stored_profiles",
}
_SAMPLE_INFO = {
    "nobs": "nobs",
    "rows": "rows",
    "span": "span",
    "missing": "missing",
    "moves": "moves",
    "units": "units",
    "unused_rows": "unused_rows",
    "unused_units": "unused_units",
    "dropped_rows": "dropped_rows",
    "frequency": "frequency",
    "digest": "digest",
}
_FILTERED_STATE = {
    "owner": "origin",
    "states": "states",
    "weights": "weights",
}
_SHARED_OPTIONS = {
    "margins": "margins",
    "missing": "missing",
    "feedback": "feedback",
    "local": "local",
    "absorbing": "absorbing",
    "shrinkage": "shrinkage",
}
_PAIR_OPTIONS = {
    **_SHARED_OPTIONS,
    "variant": "variant",
    "copula": "copula",
    "mechanism_copula": "mechanism_copula",
    "equal_phi": "equal_phi",
    "order": "order",
    "hold_back": "hold_back",
}
_SINGLE_OPTIONS = {**_SHARED_OPTIONS, "p": "p", "q": "q", "hold_back": "hold_back"}
_MANY_OPTIONS = {
    **_SHARED_OPTIONS,
    "variant": "variant",
    "structure": "structure",
    "hold_back": "hold_back",
}
# The class and the keys of each model's options.
_OPTIONS: dict[str, tuple[Callable[..., Options], Mapping[str, str]]] = {
    "BDAR1Model": (PairOptions, _PAIR_OPTIONS),
    "BDARModel": (PairOptions, _PAIR_OPTIONS),
    "MDARModel": (ManyOptions, _MANY_OPTIONS),
    "DARModel": (SingleOptions, _SINGLE_OPTIONS),
    "NDARMAModel": (SingleOptions, _SINGLE_OPTIONS),
}


def _write(record: Any, keys: Mapping[str, str]) -> State:
    return {key: getattr(record, field) for key, field in keys.items()}


def _read(saved: State, keys: Mapping[str, str]) -> State:
    return {field: saved[key] for key, field in keys.items()}


def _write_formula(formula: Formula | None) -> State | None:
    return (
        None if formula is None else _write(formula.portable(functions=True), _FORMULA)
    )


def _read_formula(saved: State | None) -> Formula | None:
    return None if saved is None else Formula(**_read(saved, _FORMULA))


def to_state(model: str, fit: Fit) -> State:
    """Return what a file holds of a fit by the model of that name."""
    spec, data = fit.spec, fit.spec.data
    if fit.applied_from:  # the profiles need that fit's data, which the file lacks
        Wald.of(fit).store_profiles()
    state: State = {
        "model": model,
        "options": _write(spec.options, _OPTIONS[model][1]),
        "scales": [
            _write(scale, _SCALE) | {"formula": _write_formula(scale.formula)}
            for scale in data.scales
        ],
        "seen": [support.seen for support in spec.likelihood.supports],
        "codes": data.codes,
        "source": data.source,
        "breaks": data.breaks,
        "timeline": _write(data.timeline, _TIMELINE),
        "covariates": [data.covariates.exog, data.covariates.persistence],
        "designs": [
            {
                "names": design.names,
                "formula": _write_formula(design.formula),
                "variables": design.variables,
            }
            for design in data.designs
        ],
        "fit": _write(fit, _FIT),
        "removed": None,
    }
    if spec.removed:
        state["removed"] = {
            "facts": _write(spec.removed, _SAMPLE_INFO),
            "origin": _write(fit.filtered_state, _FILTERED_STATE),
        }
    return seal(FORMAT, pack(state))


def _without_lost(state: State) -> None:
    """Do without a formula's lost functions, and refuse a fit that lost more."""
    for formula in _formulas(state):
        formula["names"] = {
            name: value
            for name, value in formula["names"].items()
            if not isinstance(value, Lost)
        }
    labels = [label for scale in state["scales"] for label in scale["labels"]]
    for value in [*state["options"].values(), *labels]:
        if isinstance(value, Lost):
            raise RefusedFileError(
                f"The results need {value.description}. Define or import its class as "
                "when they were saved, and load them again."
            )


def from_state(saved: State) -> tuple[str, Fit]:
    """Undo `to_state`, for a state of this or any earlier format."""
    first, packed = unseal(saved, FORMAT)
    try:
        state = unpack(packed)
        for number in range(first, FORMAT):
            state = _MIGRATIONS[number](state)
        _without_lost(state)
        return _rebuilt(state)
    except RefusedFileError:
        raise
    except Exception as error:
        if packed is saved:  # with no checksum, this is how damage shows
            raise damaged() from error
        raise


def _rebuilt(state: State) -> tuple[str, Fit]:
    """Return the model's name and the fit, from a state of the current format."""
    data = Dataset(
        tuple(
            Scale(**_read(scale, _SCALE), formula=_read_formula(scale["formula"]))
            for scale in state["scales"]
        ),
        state["codes"],
        Timeline(**_read(state["timeline"], _TIMELINE)),
        Covariates(*state["covariates"]),
        tuple(
            Design(
                design["names"], _read_formula(design["formula"]), design["variables"]
            )
            for design in state["designs"]
        ),
        state["source"],
        state["breaks"],
    )
    options_class, keys = _OPTIONS[state["model"]]
    options = options_class(**_read(state["options"], keys))
    supports = list(map(support, data.scales, state["seen"]))
    estimates = _read(state["fit"], _FIT)
    if removed := state["removed"]:
        info = SampleInfo(**_read(removed["facts"], _SAMPLE_INFO))
        spec = Specification.of_removed_data(data, options, supports, info)
        last = FilteredState(**_read(removed["origin"], _FILTERED_STATE))
        return state["model"], Fit(spec, **estimates, stored_state=last)
    return state["model"], Fit(
        Specification.build(data, options, supports), **estimates
    )


def _labels(fit: Fit) -> list[Any]:
    """Return the labels that tell whether a fit came back from a file as it was."""
    timeline = fit.spec.sample.timeline
    ends = timeline.index(timeline.offsets[1:][:100] - 1)
    ahead = timeline.future(np.ones(len(timeline.last_spells), dtype=int))[:100]
    return [fit.spec.layout.names, *map(str, ends), *map(str, ahead)]


def check_opens(content: bytes, fit: Fit) -> None:
    """Refuse to save results that would not open, or would open with other labels."""
    try:
        found = _labels(pickle.loads(content)._fit)
    except Exception as error:
        problem = str(error).rstrip(".")
    else:
        differing = [(a, b) for a, b in zip(_labels(fit), found, strict=True) if a != b]
        if not differing:
            return
        problem = "{} would come back as {}".format(*differing[0])
    raise ValueError(
        f"The results cannot be saved so that they open again: {problem}. Give the "
        "data plain labels, and times with one of pandas' own frequencies and a "
        "named zone."
    )
