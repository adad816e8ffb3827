"""Searches of one problem from several starts, of which only the best must finish.

Most further starts lead back to a maximum that is known already. Giving those up early
saves about three quarters of the work. The limits below were set so that it changes the
maximum in fewer than 1 of 1,000 hard samples.
"""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.estimation.optimize.newton import SearchState

# A search is not expected to rise by more than this many times its next step's gain.
_HOPE = 30
# Rises below this are not worth the rest of a search.
_NEGLIGIBLE = 1e-4
# A search that heads for the leader is given up once its gain is below one of these:
# the first if its next step would land beside the leader, and otherwise the second.
_BESIDE, _BEHIND = 20, 0.003


class Race:
    """Tells which searches can no longer beat the best point known for their problem.

    Search i belongs to problem ``i % len(leaders)``.

    Parameters
    ----------
    leaders : SearchState
        The best end so far of each problem.
    allowance : ndarray
        How far below its leader a start of each problem may be.
    thorough : ndarray
        Flags the problems whose searches all run to their end.
    deltas : list of int
        The places of the deltas among the coordinates.
    """

    def __init__(
        self, leaders: SearchState, allowance: Array, thorough: Array, deltas: list[int]
    ) -> None:
        self.value, self.y = leaders.value.copy(), leaders.y.copy()
        self.allowance, self.deltas = np.where(thorough, np.inf, allowance), deltas
        self.thorough = thorough

    def within_reach(self, values: Array) -> Array:
        """Flag the starts, given all their likelihoods, that are worth following."""
        lowest = self.value - self.allowance
        return (values.reshape(-1, len(lowest)) >= lowest).ravel()

    def outclassed(self, runs: Array, here: SearchState, step: Array) -> Array:
        """Flag the searches that would end below the leader on the face they are on."""
        gain = np.einsum("bi,bi->b", step, here.score)
        problem = runs % len(self.value)
        behind = self.value[problem] - here.value
        return (gain < 0.5) & (behind > 3 * gain) & ~self.thorough[problem]

    def lost(self, runs: Array, here: SearchState, step: Array) -> Array:
        """Flag the searches to give up, given their next Newton steps."""
        problem = runs % len(self.value)
        np.maximum.at(self.value, problem, here.value)
        behind = self.value[problem] - here.value
        self.y[problem[behind == 0]] = here.y[behind == 0]
        gain = np.einsum("bi,bi->b", step, here.score)
        hopeless = behind > _HOPE * gain - _NEGLIGIBLE
        # Steps back from a delta's limit start tiny, however far they lead.
        t = here.y[:, self.deltas]
        leaving = (np.abs(t) > 0.99) & (
            -step[:, self.deltas] * t > 0.05 * (1 - np.abs(t))
        )
        hopeless &= ~leaving.any(axis=1) | (gain < 1e-6)
        # A step that promises much more than the leader has is on its way elsewhere.
        follows = (behind > 0.35 * gain) & self._heads_for(
            self.y[problem], here, step, gain
        )
        return (behind > 0) & (hopeless | follows) & ~self.thorough[problem]

    def _heads_for(
        self, leader: Array, here: SearchState, step: Array, gain: Array
    ) -> Array:
        """Say whether each step points at the leader, in the metric of the Hessian."""
        towards = leader - here.y
        slope = np.einsum("bi,bi->b", here.score, towards)
        length = np.abs(np.einsum("bi,bij,bj->b", towards, here.hessian, towards))
        aligned = (slope > 0) & (slope**2 > 0.9 * gain * length)
        # That metric hardly sees a parameter of which the data say little, and that is
        # where further maxima hide. So the coordinates must also agree as they are.
        near = (np.abs(towards - step) < 1 + 0.3 * np.abs(leader)).all(axis=1)
        aim, lead = (here.y + step)[:, self.deltas], leader[:, self.deltas]
        close = np.abs(aim - lead) < 0.3 * (1 - np.abs(lead))
        at_limit = (aim * lead > 0.98) & (np.abs(aim) <= np.abs(lead))
        beside = (length < 2 * gain) & near & (close | at_limit).all(axis=1)
        return aligned & (gain < np.where(beside, _BESIDE, _BEHIND))
