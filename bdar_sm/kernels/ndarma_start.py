"""What the first p values of a stationary NDARMA series tell of its last q innovations.

Every value is a copy of some draw, so the first values may be the very innovations that
later ones repeat. A *partition* of the p values and q innovations says which of them
are the same draw. Partitions form a Markov chain whose moves are the mechanism's
outcomes, and distinct draws are independent. So the chain's stationary law gives the
answer.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, LinearMap, Node

# The stationary law is the solution of a dense system of this size at most.
MAX_PARTITIONS = 1000
# Every outcome gets this much weight, so that the stationary law is always unique.
_TRACE = 1e-11


def renumbered(state: tuple[int, ...]) -> tuple[int, ...]:
    """Name the unseen draws, which are negative, -1, -2, ... in order of appearance."""
    names: dict[int, int] = {}
    return tuple(z if z >= 0 else names.setdefault(z, -1 - len(names)) for z in state)


@cache
def partitions(p: int, q: int) -> tuple[list[tuple[int, ...]], Array] | None:
    """Return the partitions, and the next one after each under each outcome.

    A partition is a state of unseen draws. None means that the first values tell
    nothing since p or q is 0, or that there are more than `MAX_PARTITIONS`.
    """
    if not (p and q):
        return None
    new = -1 - p - q
    found = [tuple(range(-1, new, -1))]
    numbers, moves = {found[0]: 0}, []
    for state in found:
        for source in (*state, new):
            after = renumbered((source, *state)[:p] + (new, *state[p:])[:q])
            if numbers.setdefault(after, len(found)) == len(found):
                found.append(after)
            moves.append(numbers[after])
        if len(found) > MAX_PARTITIONS:
            return None
    return found, np.reshape(moves, (len(found), -1))


def _stationary(moves: Array, weights: Block) -> Node:
    """Return the stationary law of the partitions, given the outcomes' weights."""
    (n, outcomes), batch = moves.shape, weights.values.shape[1]
    system = np.tile(np.eye(n) + 1 / n, (batch, 1, 1))
    for m, weight in enumerate(weights.values * (1 - outcomes * _TRACE) + _TRACE):
        system[:, np.arange(n), moves[:, m]] -= weight[:, None]
    inverse = np.linalg.inv(system)
    law = inverse.mean(axis=1)
    value = np.maximum(law.T, 1e-30)
    if not weights.derivatives:
        return Node(value)
    flows = np.zeros((outcomes, n, batch))
    np.add.at(flows, (np.arange(outcomes), moves), law.T[:, None])
    slopes = flows.transpose(2, 0, 1) @ inverse
    span = slice(weights.offset, weights.offset + outcomes)

    def backward(adjoint: Array, half: Array) -> list[Array]:
        ahead = np.einsum("bij,jb->bi", inverse, adjoint)[:, moves]
        half[span, span] += (slopes @ ahead).transpose(1, 2, 0)
        return []

    return Node(value, slopes.transpose(1, 2, 0), weights.offset, (), backward)


class Start:
    """The states that can follow some first values, and their probabilities.

    Parameters
    ----------
    heads : ndarray, shape (n, p)
        The first values of n units, newest first.
    q : int

    Attributes
    ----------
    head : ndarray, shape (n,)
        Each unit's number among the distinct heads.
    states : ndarray, shape (s, p + q)
        The states, as `NDARMAKernel` has them. Those of the distinct head i are the
        rows ``offsets[i]`` to ``offsets[i + 1]``.
    values : ndarray
        The distinct values in the heads.
    """

    def __init__(self, heads: Array, q: int) -> None:
        p = heads.shape[1]
        chain = partitions(p, q)
        assert chain is not None
        kinds, self._moves = chain
        distinct, head = np.unique(heads, axis=0, return_inverse=True)
        self.head, self.values = head.ravel(), np.unique(distinct)
        place = {value: 1 + i for i, value in enumerate(self.values.tolist())}
        # A term is a head under a partition that allows it.
        numbers: dict[tuple[int, ...], int] = {}
        terms, offsets = [], [0]
        for values in distinct.tolist():
            for number, kind in enumerate(kinds):
                draws = dict(zip(kind, values, strict=False))
                if [draws[z] for z in kind[:p]] != values:
                    continue
                state = renumbered(tuple(draws.get(z, z) for z in kind))
                # One draw of each value is common to all of the head's terms.
                further = list(draws.values())
                for value in set(values):
                    further.remove(value)
                factors = [place[value] for value in further] + [0] * (p - len(further))
                terms.append(
                    [numbers.setdefault(state, len(numbers)), number, *factors[:-1]]
                )
            offsets.append(len(numbers))
        self.states, self.offsets = np.array(list(numbers)), np.array(offsets)
        state_of_term, kind_of_term, *factor_of_term = np.transpose(terms)
        self._kinds = LinearMap(kind_of_term, 1, len(kinds))
        self._factors = [LinearMap(z, 1, 1 + len(place)) for z in factor_of_term]
        self._by_state = _summed(state_of_term)
        head_of_state = np.repeat(np.arange(len(distinct)), np.diff(offsets))
        self._by_head = _summed(head_of_state)
        self._to_states = LinearMap(head_of_state, 1, len(distinct))

    def probabilities(self, weights: Block, pmf: Node) -> Node:
        """Return each state's probability given its head.

        `weights` are the mechanism's, and `pmf` is the margin's at the `values`.
        """
        terms, padded = (
            self._kinds(_stationary(self._moves, weights)),
            nodes.stack([pmf]),
        )
        for pick in self._factors:
            terms = nodes.product(terms, pick(padded))
        joint = self._by_state(terms)
        return nodes.quotient(joint, self._to_states(self._by_head(joint)))


def _summed(group: Array) -> LinearMap:
    """Return the map that sums points by their group, numbered from 0."""
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    rank = np.arange(sizes.max())[:, None]
    index = order[np.minimum(sizes.cumsum() - sizes + rank, len(group) - 1)]
    return LinearMap(index, rank < sizes, len(group))
