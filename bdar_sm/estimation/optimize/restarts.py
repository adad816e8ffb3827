"""How a likelihood tells the search where else to look for a higher maximum."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from bdar_sm.core.arrays import Array
from bdar_sm.estimation.likelihood.counting import TransitionCounts
from bdar_sm.estimation.optimize.newton import SearchState


class Progress(NamedTuple):
    """How far the search of b problems has come.

    `samples` gives each problem's sample among the `counts`. `first` holds its first
    start and `x` its best point so far, as (b, k) coordinates. `best` describes that
    point, and `free` flags the coordinates that may move.
    """

    counts: TransitionCounts
    samples: Array
    first: Array
    x: Array
    best: SearchState
    free: Array


class Restarts(NamedTuple):
    """s further starts for each of b problems.

    Attributes
    ----------
    starts : ndarray, shape (s, b, k)
    held : ndarray, shape (s, k)
        Flags the coordinates that stay at their start until the others have converged.
    wanted : ndarray, shape (b,)
        Flags the problems whose best point may not be the highest maximum.
    allowance : ndarray, shape (b,)
        A start that is further than this below the best point is not followed.
    thorough : ndarray, shape (b,), or bool
        Flags the problems for which every start must be followed to its end.
    """

    starts: Array
    held: Array
    wanted: Array
    allowance: Array
    thorough: Array | bool = False


Restarter = Callable[[Progress], Restarts]
