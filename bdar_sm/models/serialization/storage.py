"""Saving and opening results, as pickles of the plain state in `saved_format`.

The only name in a file is ``bdar_sm._restore``.
"""

from __future__ import annotations

import copyreg
from typing import Any

from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data.types import FileLike
from bdar_sm.models.bdar import BDAR1Model, BDAR1Results, BDARModel
from bdar_sm.models.mdar import MDARModel, MDARResults
from bdar_sm.models.model import DiscreteModel, wrap
from bdar_sm.models.ndarma import DARModel, NDARMAModel, NDARMAResults
from bdar_sm.models.results import DiscreteResultsWrapper, unwrap
from bdar_sm.models.serialization import container
from bdar_sm.models.serialization.container import State
from bdar_sm.models.serialization.saved_format import from_state, to_state

# A subclass precedes its parent.
_MODELS: dict[str, type[DiscreteModel]] = {
    "BDAR1Model": BDAR1Model,
    "BDARModel": BDARModel,
    "MDARModel": MDARModel,
    "DARModel": DARModel,
    "NDARMAModel": NDARMAModel,
}


def _reduce(results: Any) -> tuple[Any, ...]:
    """Return what pickle needs to save results."""
    name = next(name for name, cls in _MODELS.items() if isinstance(results.model, cls))
    return _restore, (to_state(name, unwrap(results)),)


def _restore(saved: State) -> DiscreteResultsWrapper:
    """Rebuild results from their saved state."""
    name, fit = from_state(saved)
    return wrap(_MODELS[name], fit)


# Files name this function where it will stay, wherever its code moves.
_restore.__module__ = "bdar_sm"
# Opening results needs the model classes, which import the results classes. So those
# cannot define __reduce__ themselves without a circle of imports.
for _results_class in (
    BDAR1Results,
    MDARResults,
    NDARMAResults,
    DiscreteResultsWrapper,
):
    copyreg.pickle(_results_class, _reduce)


@explains_keywords
def load(fname: FileLike) -> DiscreteResultsWrapper:
    """Open results that ``results.save`` wrote.

    A damaged file is refused. But the file is a pickle, so open only files that you
    trust.

    Parameters
    ----------
    fname : path or file

    Returns
    -------
    BDAR1Results, MDARResults or NDARMAResults
    """
    return container.read(fname)
