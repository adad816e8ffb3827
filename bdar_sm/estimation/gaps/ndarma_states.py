"""The hidden states of an NDARMA series, listed as the data call for them.

A state is a tuple of the last p values and the last q innovations, newest first. A
draw that no observation has shown yet is a negative symbol, the same one wherever it
has been copied. So the number of states does not grow with the number of values.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.estimation.gaps.forward import NEVER
from bdar_sm.estimation.likelihood.counting import check_chain
from bdar_sm.kernels.ndarma_start import Start, renumbered

State = tuple[int, ...]
REMEDY = "Use a lower order, fewer rows, or data with fewer gaps."


class Step(NamedTuple):
    """The edges from one set of states to the next, given one value.

    An edge is ``(i, j, keep, draw)``. Bit m of `keep` says that source m yields the
    value as it is; bit m of `draw`, that it does if an unseen draw has that value.
    """

    value: int
    edges: list[tuple[int, int, int, int]]
    after: int
    fresh: bool


class Automaton:
    """Finds the step that each row makes, and remembers those it has worked out."""

    def __init__(self, p: int, q: int) -> None:
        self.p, self.q = p, q
        self.sets: list[tuple[State, ...]] = []
        self.steps: list[Step] = []
        self._set_numbers: dict[tuple[State, ...], int] = {}
        self._step_numbers: dict[tuple[int, int, bool], int] = {}

    def run(self, values: Array, fresh: Array, heads: Array | Start) -> Array:
        """Return the step of each row.

        A `fresh` row follows p known values, which are the next row of `heads`. With a
        `Start` it is the last of those values, and its step leads to the start's
        states.
        """
        unseen = tuple(range(-1, -1 - self.q, -1))
        opens = isinstance(heads, Start)
        known = iter(
            (self._open(heads) if isinstance(heads, Start) else heads).tolist()
        )
        numbers, current = [], 0
        for value, restart in zip(values.tolist(), fresh.tolist(), strict=True):
            if restart and opens:
                numbers.append(next(known))
                current = self.steps[numbers[-1]].after
                continue
            if restart:
                current = self._number(((*next(known), *unseen),))
            key = current, value, restart
            number = self._step_numbers.get(key)
            if number is None:
                number = self._step_numbers[key] = len(self.steps)
                self.steps.append(self._step(*key))
            numbers.append(number)
            current = self.steps[number].after
        return np.array(numbers)

    def _open(self, start: Start) -> Array:
        """Make the first steps those to each head's states; return each unit's."""
        for begin, end in itertools.pairwise(start.offsets):
            states = tuple(map(tuple, start.states[begin:end].tolist()))
            self.steps.append(Step(MISSING, [], self._number(states), True))
        return start.head

    @property
    def width(self) -> int:
        """The size of the largest set of states."""
        return max(map(len, self.sets))

    def edges(self) -> Array:
        """Return every step's edges, as columns: step, i, j, value, keep, draw."""
        return np.array(
            [
                (number, i, j, step.value, keep, draw)
                for number, step in enumerate(self.steps)
                for i, j, keep, draw in step.edges
            ]
        ).T

    def matrices(
        self, edges: Array, cells: Array, start: Start | None, first: int
    ) -> Array:
        """Return each step's (s, s) matrix of cells; a start's begin at `first`."""
        table = np.full(
            (len(self.steps), self.width, self.width), NEVER, dtype=np.int32
        )
        table[tuple(edges[:3])] = cells
        if start is not None:
            state = np.arange(len(start.states))
            head = np.searchsorted(start.offsets, state, side="right") - 1
            table[head, 0, state - start.offsets[head]] = first + state
        # A fresh step leads on from whichever state the chain was left in.
        fresh = np.array([step.fresh for step in self.steps])
        table[fresh] = table[fresh, :1]
        return table

    def states_after(self, steps: Array) -> Array:
        """Return the states after each of some steps, shape (n, s, p + q)."""
        sets, place = np.unique(
            [self.steps[i].after for i in steps], return_inverse=True
        )
        table = np.full((len(sets), self.width, self.p + self.q), -1)
        for row, number in zip(table, sets, strict=True):
            row[: len(self.sets[number])] = self.sets[number]
        return table[place]

    def _number(self, states: tuple[State, ...]) -> int:
        if states not in self._set_numbers:
            check_chain(0, len(states), REMEDY)
            self._set_numbers[states] = len(self.sets)
            self.sets.append(states)
        return self._set_numbers[states]

    def _step(self, current: int, value: int, fresh: bool) -> Step:
        p, q = self.p, self.q
        new = -1 - p - q
        bits: dict[tuple[int, State], list[int]] = defaultdict(lambda: [0, 0])
        for i, state in enumerate(self.sets[current]):
            for m, source in enumerate((*state, new)):
                drawn = source < 0 and value != MISSING
                if drawn or value in (source, MISSING):
                    after = (source, *state)[:p] + (new, *state[p:])[:q]
                    if drawn:
                        after = tuple(value if z == source else z for z in after)
                    bits[i, renumbered(after)][drawn] |= 1 << m
        states = tuple(sorted({after for _, after in bits}))
        place = {state: j for j, state in enumerate(states)}
        edges = [
            (i, place[after], keep, draw) for (i, after), (keep, draw) in bits.items()
        ]
        return Step(value, edges, self._number(states), fresh)
