"""The hidden states of an NDARMA(p, q) series, listed as the data call for them.

A state is a tuple of the last p values and the last q innovations, newest first. A draw
that no observation has shown yet is a negative symbol, the same one wherever it has
been copied. Its probability enters the likelihood only when an observation shows its
value; if none ever does, it sums to 1. So the number of states does not grow with the
number of values, and counts need no truncation.

The set of states that are possible after a row depends only on the set before it and on
the row's value. So the sets are the states of a deterministic automaton, as in the
subset construction, and each of its transitions is worked out once, when first met.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.estimation.gaps.forward import NEVER, Chain
from bdar_sm.estimation.gaps.model import GapModel, check_chain
from bdar_sm.estimation.likelihood.cells import Moves
from bdar_sm.kernels.ndarma_start import Start, partitions, renumbered

State = tuple[int, ...]
_REMEDY = "Use a lower order, fewer rows, or data with fewer gaps."


class _Transition(NamedTuple):
    """The edges from one set of states to the next, given one row's value.

    Attributes
    ----------
    value : int
        The row's code, which may be missing.
    edges : list of (i, j, keep, draw)
        An edge leads from state i of the set before to state j of the set after. Bit m
        of `keep` says that source m yields the value with certainty. Bit m of `draw`
        says that it does if the unseen draw which it holds has that value.
    after : int
        The number of the set after the row.
    begins_run : bool
    """

    value: int
    edges: list[tuple[int, int, int, int]]
    after: int
    begins_run: bool


class NDARMAGaps(GapModel):
    """The hidden innovations and missing values of one series without covariates."""

    def __post_init__(self) -> None:
        p, q = self.order, self.q
        self._sets: list[tuple[State, ...]] = []
        self._set_numbers: dict[tuple[State, ...], int] = {}
        self._transitions: list[_Transition] = []

        (codes,), chained = self.series, self.chained
        first_rows = self.rows.offsets[:-1]
        begins_run = chained & ~np.roll(chained, 1, axis=1)
        begins_run[:, first_rows] = chained[:, first_rows]
        # A run follows p known values. If those tell something about the innovations,
        # the last of them is the run's first step, which leads to the start's states.
        has_start = partitions(p, q) is not None
        sample, row = np.nonzero(begins_run)
        newest = row if has_start else row - 1
        heads = codes[sample[:, None], newest[:, None] - np.arange(p)]
        if has_start:
            self.start = Start(heads, q)
            for begin, end in itertools.pairwise(self.start.offsets):
                states = tuple(map(tuple, self.start.states[begin:end].tolist()))
                after = self._set_number(states)
                self._transitions.append(_Transition(MISSING, [], after, True))
        self._transition_of_step = self._follow(
            codes[chained], begins_run[chained], heads
        )
        self._width = max(map(len, self._sets))
        check_chain(chained.sum(axis=1).max(), self._width, _REMEDY)

        edges = [
            (number, i, j, transition.value, keep, draw)
            for number, transition in enumerate(self._transitions)
            for i, j, keep, draw in transition.edges
        ]
        *self._edge_places, value, keep, draw = np.array(edges).T
        new_draw, unseen = np.divmod(draw, 2 ** (p + q))
        # There are no covariates, so any row serves for all edges.
        self.row = np.zeros(len(edges), dtype=int)
        self.moves = [Moves(value, keep, new_draw > 0, unseen, 0 * value)]

    def chain(self, cell: Array) -> Chain:
        shape = len(self._transitions), self._width, self._width
        matrices = np.full(shape, NEVER, dtype=np.int32)
        matrices[tuple(self._edge_places)] = cell
        if (start := self.start) is not None:
            # The start's states are the last cells. With q > 0 no row is direct, so the
            # edges have all the other cells.
            state = np.arange(len(start.states))
            head = np.searchsorted(start.offsets, state, side="right") - 1
            matrices[head, 0, state - start.offsets[head]] = cell.max() + 1 + state
        # A run's first step leads on from whichever state the last run ended in.
        begins_run = np.array([each.begins_run for each in self._transitions])
        matrices[begins_run] = matrices[begins_run, :1]
        steps = matrices[self._transition_of_step]
        return Chain.of_steps(steps, self.chained, readout=self._width)

    def states_after(self, steps: Array) -> Array:
        """Return the hidden states after each of n steps, shape (n, s, p + q)."""
        after = [self._transitions[i].after for i in self._transition_of_step[steps]]
        sets, place = np.unique(after, return_inverse=True)
        table = np.full((len(sets), self._width, self.order + self.q), -1)
        for states, number in zip(table, sets, strict=True):
            states[: len(self._sets[number])] = self._sets[number]
        return table[place]

    def _follow(self, values: Array, begins_run: Array, heads: Array) -> Array:
        """Return the number of each step's transition, working out those that are new.

        `heads`, shape (runs, p), holds the known values with which each run begins.
        """
        unseen_innovations = tuple(range(-1, -1 - self.q, -1))
        # With a start, the first transitions are those of its distinct heads.
        openings = None if self.start is None else iter(self.start.head.tolist())
        known_values = iter(heads.tolist() if openings is None else [])
        transitions, numbers, current = self._transitions, [], 0
        known: dict[tuple[int, int, bool], int] = {}
        for value, begins in zip(values.tolist(), begins_run.tolist(), strict=True):
            if begins and openings is not None:
                number = next(openings)
            else:
                if begins:
                    state = (*next(known_values), *unseen_innovations)
                    current = self._set_number((state,))
                key = current, value, begins
                number = known.get(key, -1)
                if number < 0:
                    number = known[key] = len(transitions)
                    transitions.append(self._transition(*key))
            numbers.append(number)
            current = transitions[number].after
        return np.array(numbers)

    def _set_number(self, states: tuple[State, ...]) -> int:
        """Return the number of a set of states, and list the set if it is new."""
        if states not in self._set_numbers:
            check_chain(0, len(states), _REMEDY)
            self._set_numbers[states] = len(self._sets)
            self._sets.append(states)
        return self._set_numbers[states]

    def _transition(self, before: int, value: int, begins_run: bool) -> _Transition:
        """Try every source in every state of a set, and keep those that fit a value."""
        p, q = self.order, self.q
        new_draw = -1 - p - q  # a symbol that no state holds yet
        # The `keep` and `draw` bits, by the state before and the state after.
        bits: dict[tuple[int, State], list[int]] = defaultdict(lambda: [0, 0])
        for i, state in enumerate(self._sets[before]):
            for m, source in enumerate((*state, new_draw)):
                revealed = source < 0 and value != MISSING
                if revealed or value in (source, MISSING):
                    after = (source, *state)[:p] + (new_draw, *state[p:])[:q]
                    if revealed:  # every copy of that draw is now known
                        after = tuple(value if old == source else old for old in after)
                    bits[i, renumbered(after)][revealed] |= 1 << m
        states = tuple(sorted({after for _, after in bits}))
        place = {state: j for j, state in enumerate(states)}
        edges = [
            (i, place[after], keep, draw) for (i, after), (keep, draw) in bits.items()
        ]
        return _Transition(value, edges, self._set_number(states), begins_run)
