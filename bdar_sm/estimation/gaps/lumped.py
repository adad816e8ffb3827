"""Two hidden states for each series, at order 1 with draws that ignore the last state.

In such a model a missing value matters for one thing only: whether it equals the next
value that is seen, the *target*, so that the series can reach the target by keeping it.
All other values can be lumped together. So each series needs just two forward
probabilities, however many values it has, counts included::

    alpha[0] = P(the data so far)
    alpha[1] = P(the data so far, and the missing value equals the target)

The second event is a part of the first, not its complement. That keeps every edge a
plain cell with no subtraction, and the likelihood is read from state 0 alone. The
hidden states of a pair are the four combinations of its series' states.
"""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.estimation.gaps.forward import NEVER, Chain
from bdar_sm.estimation.gaps.model import GapModel, check_chain, next_seen
from bdar_sm.estimation.likelihood.cells import ANY, Moves


class LumpedGaps(GapModel):
    """Hidden states that say whether each missing value equals the next one seen."""

    def __post_init__(self) -> None:
        count = len(self.series)
        check_chain(
            self.chained.sum(axis=1).max(), 2**count, "Use fewer rows with gaps."
        )
        by_series = [self._series_edges(codes) for codes in self.series]
        # A joint edge exists if each series' edge does. The axes are the step, each
        # series' state before it, and each series' state after it.
        joint = np.ones((), dtype=bool)
        for i, (exists, *_) in enumerate(by_series):
            others = [
                axis for axis in range(1, 1 + 2 * count) if (axis - 1) % count != i
            ]
            joint = joint & np.expand_dims(exists, others)
        step, *states = np.nonzero(joint)
        self._exists = joint.reshape(-1, 2**count, 2**count)
        self.row = np.nonzero(self.chained)[1][step]
        self.moves, zeros = [], np.zeros(len(step), dtype=bool)
        for i, (_, value, keep, draw) in enumerate(by_series):
            edge = step, states[i], states[count + i]
            self.moves.append(Moves(value[edge], keep[edge], draw[edge], zeros, zeros))

    def chain(self, cell: Array) -> Chain:
        steps = np.full(self._exists.shape, NEVER, dtype=np.int32)
        steps[self._exists] = cell
        return Chain.of_steps(steps, self.chained, readout=1)

    def _series_edges(self, codes: Array) -> tuple[Array, Array, Array, Array]:
        """Describe the edges of one series with (b, rows) codes.

        The results have shape (steps, 2, 2). They say whether each edge exists, and
        give its `value`, `keep` and `draw` as in `Moves`.
        """
        following = next_seen(codes != MISSING, self.rows)
        target = np.where(
            following < 0, MISSING, np.take_along_axis(codes, following, 1)
        )
        target, now = target[self.chained], codes[self.chained]
        last, missing = np.roll(codes, 1, axis=1)[self.chained], now == MISSING
        exists, keep, draw = np.zeros((3, len(now), 2, 2), dtype=bool)
        value = np.full((len(now), 2, 2), ANY)

        # From 0 to 0, the series takes its observed value, or any if that is missing.
        exists[:, 0, 0] = draw[:, 0, 0] = True
        value[:, 0, 0] = np.where(missing, ANY, now)
        keep[:, 0, 0] = missing | (last == now)
        # From 0 to 1, it reaches the target by a draw, or by keeping a known value.
        exists[:, 0, 1], draw[:, 0, 1] = missing & (target != MISSING), True
        value[:, 0, 1], keep[:, 0, 1] = target, last == target
        # From 1, it keeps a missing value that equals the target. That leads to state
        # 1 while the gap lasts, and to state 0 when the target is seen.
        pending = (last == MISSING) & (target != MISSING)
        exists[np.arange(len(now)), 1, missing.astype(int)], keep[:, 1] = pending, True
        return exists, value, keep, draw
