"""How a likelihood tells the search where else to look for a higher maximum."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from bdar_sm.core.arrays import Array
from bdar_sm.estimation.likelihood.counting import TransitionCounts
from bdar_sm.estimation.optimize.newton import SearchState


class Progress(NamedTuple):
    """The state of a search of b problems, from which further starts are proposed.

    Attributes
    ----------
    counts : TransitionCounts
        The data of all samples.
    samples : ndarray, shape (b,)
        The sample of each problem.
    first : ndarray, shape (b, k)
        The coordinates of each problem's moment estimate.
    x : ndarray, shape (b, k)
        The coordinates of its best point so far.
    best : SearchState
        That point in search coordinates, with the likelihood and its derivatives.
    free : ndarray of bool, shape (b, k)
        The coordinates that are not fixed.
    """

    counts: TransitionCounts
    samples: Array
    first: Array
    x: Array
    best: SearchState
    free: Array


class Restarts(NamedTuple):
    """The s further starts that are proposed for each of b problems.

    Attributes
    ----------
    starts : ndarray, shape (s, b, k)
    held : ndarray of bool, shape (s, k)
        The coordinates that stay at their start until the others have converged.
    wanted : ndarray of bool, shape (b,)
        The problems whose best point may not be the highest maximum. The starts of the
        others are ignored.
    allowance : ndarray, shape (b,)
        A start is skipped if its log-likelihood is further than this below the best.
    thorough : ndarray of bool, shape (b,), or bool
        The problems for which no start may be skipped or abandoned early.
    """

    starts: Array
    held: Array
    wanted: Array
    allowance: Array
    thorough: Array | bool = False


Restarter = Callable[[Progress], Restarts]
