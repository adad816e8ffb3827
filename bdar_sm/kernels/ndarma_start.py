"""What the first p values of a stationary NDARMA series tell of its last q innovations.

The likelihood conditions on a unit's first p values, its *head*. Every value is a copy
of some draw, so those values may be the very innovations that later ones repeat. Taking
the innovations as independent of the head would bias the estimates of short panels.

A *partition* of the p values and q innovations says which of them are copies of the
same draw. The partitions form a Markov chain whose moves are the mechanism's outcomes.
With pi its stationary distribution, and since distinct draws are independent::

    P(head, partition) = pi(partition) * product of P(value) over its draws in the head

if the head is equal wherever the partition says so, and 0 otherwise. Bayes' rule then
gives the distribution of the state. The likelihood needs its derivatives too, so it is
computed with the nodes of `core.derivatives`.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, LinearMap, Node

# Every evaluation of the likelihood inverts a dense matrix with a row for each
# partition. This limit keeps that affordable, and was not tuned.
MAX_PARTITIONS = 1000
# Every outcome gets at least this weight, so that pi is unique even on a bound. It was
# not tuned: it is too small to show in an estimate, and large enough to invert with.
_LEAST_WEIGHT = 1e-11


def renumbered(state: tuple[int, ...]) -> tuple[int, ...]:
    """Name the unseen draws, which are negative, -1, -2, ... in order of appearance."""
    names: dict[int, int] = {}
    return tuple(
        entry if entry >= 0 else names.setdefault(entry, -1 - len(names))
        for entry in state
    )


@cache
def partitions(p: int, q: int) -> tuple[list[tuple[int, ...]], Array] | None:
    """Return the partitions, and the number of the next one under each outcome.

    A partition is written as a state of `NDARMAKernel` whose draws are all unseen. The
    second result has the shape (partitions, outcomes).

    None means that the head tells nothing, since p or q is 0, or that there are more
    than `MAX_PARTITIONS`.
    """
    if not (p and q):
        return None
    new_draw = -1 - p - q
    # A breadth-first search from the partition in which all draws differ.
    found = [tuple(range(-1, new_draw, -1))]
    numbers, successors = {found[0]: 0}, []
    for state in found:
        for source in (*state, new_draw):
            after = renumbered((source, *state)[:p] + (new_draw, *state[p:])[:q])
            if after not in numbers:
                numbers[after] = len(found)
                found.append(after)
            successors.append(numbers[after])
        if len(found) > MAX_PARTITIONS:
            return None
    return found, np.reshape(successors, (len(found), -1))


def _stationary(successors: Array, weights: Block) -> Node:
    """Return pi, shape (partitions, batch), with its derivatives in the weights.

    As in `markov.stationary`, pi' = (1 / n)' Z with Z the inverse of I - P + 1 / n. If
    P_m is the matrix of outcome m's moves, the derivative in its weight is pi' P_m Z.
    """
    (n, outcomes), batch = successors.shape, weights.values.shape[1]
    system = np.tile(np.eye(n) + 1 / n, (batch, 1, 1))
    floored = weights.values * (1 - outcomes * _LEAST_WEIGHT) + _LEAST_WEIGHT
    for m, weight in enumerate(floored):
        system[:, np.arange(n), successors[:, m]] -= weight[:, None]
    inverse = np.linalg.inv(system)
    pi = inverse.mean(axis=1)
    positive = np.maximum(pi.T, 1e-30)
    if not weights.derivatives:
        return Node(positive)
    flows = np.zeros((outcomes, n, batch))  # pi' P_m
    np.add.at(flows, (np.arange(outcomes), successors), pi.T[:, None])
    slopes = flows.transpose(2, 0, 1) @ inverse
    span = slice(weights.offset, weights.offset + outcomes)

    def backward(adjoint: Array, half: Array) -> list[Array]:
        # The second derivative in the weights m and l is pi' P_m Z P_l Z, plus the same
        # with m and l swapped. Half of the Hessian takes one of the two.
        ahead = np.einsum("bij,jb->bi", inverse, adjoint)[:, successors]
        half[span, span] += (slopes @ ahead).transpose(1, 2, 0)
        return []

    return Node(positive, slopes.transpose(1, 2, 0), weights.offset, (), backward)


class Start:
    """The states that can follow some heads, and their probabilities.

    Parameters
    ----------
    heads : ndarray, shape (n, p)
        The first values of n units, newest first.
    q : int
        The number of lagged innovations.

    Attributes
    ----------
    head : ndarray, shape (n,)
        Each unit's number among the distinct heads.
    states : ndarray, shape (s, p + q)
        The states, as `NDARMAKernel` has them. Those of the distinct head i are the
        rows ``offsets[i]`` to ``offsets[i + 1]``.
    head_of_state : ndarray, shape (s,)
        The distinct head that each state follows.
    values : ndarray
        The distinct values in the heads.
    """

    def __init__(self, heads: Array, q: int) -> None:
        p = heads.shape[1]
        chain = partitions(p, q)
        assert chain is not None
        all_partitions, self._successors = chain
        distinct, head = np.unique(heads, axis=0, return_inverse=True)
        self.head, self.values = head.ravel(), np.unique(distinct)
        # Each value's position among the factors, of which number 0 is the constant 1.
        place = {value: 1 + i for i, value in enumerate(self.values.tolist())}

        # A term is a head under a partition that allows it. It lists the state that the
        # two give, the partition, and p - 1 factors.
        state_numbers: dict[tuple[int, ...], int] = {}
        terms, offsets = [], [0]
        for values in distinct.tolist():
            for number, partition in enumerate(all_partitions):
                value_of = dict(zip(partition, values, strict=False))
                if [value_of[draw] for draw in partition[:p]] != values:
                    continue
                state = renumbered(
                    tuple(value_of.get(draw, draw) for draw in partition)
                )
                state_number = state_numbers.setdefault(state, len(state_numbers))
                # All of a head's terms have one draw of each of its values. Those
                # factors cancel in Bayes' rule, and are left out.
                further = list(value_of.values())
                for value in set(values):
                    further.remove(value)
                factors = [place[value] for value in further]
                terms.append(
                    [state_number, number, *factors, *[0] * (p - 1 - len(factors))]
                )
            offsets.append(len(state_numbers))
        self.states, self.offsets = np.array(list(state_numbers)), np.array(offsets)
        self.head_of_state = np.repeat(np.arange(len(distinct)), np.diff(offsets))

        state_of_term, partition_of_term, *factors_of_term = np.transpose(terms)
        self._pick_partition = LinearMap(partition_of_term, 1, len(all_partitions))
        self._pick_factors = [
            LinearMap(factor, 1, 1 + len(place)) for factor in factors_of_term
        ]
        self._sum_by_state = _sum_by(state_of_term)
        self._sum_by_head = _sum_by(self.head_of_state)
        self._pick_head = LinearMap(self.head_of_state, 1, len(distinct))

    def probabilities(self, weights: Block, pmf: Node) -> Node:
        """Return each state's probability given its head, shape (s, batch).

        `weights` are the mechanism's, and `pmf` is the margin's at the `values`.
        """
        terms = self._pick_partition(_stationary(self._successors, weights))
        factors = nodes.stack([pmf])  # puts the constant 1 in front
        for pick in self._pick_factors:
            terms = nodes.product(terms, pick(factors))
        joint = self._sum_by_state(terms)
        return nodes.quotient(joint, self._pick_head(self._sum_by_head(joint)))


def _sum_by(group: Array) -> LinearMap:
    """Return the linear map that sums points by their group, numbered from 0."""
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    # Row k picks each group's k-th point, with a weight of 0 if it has fewer.
    rank = np.arange(sizes.max())[:, None]
    index = order[np.minimum(sizes.cumsum() - sizes + rank, len(group) - 1)]
    return LinearMap(index, rank < sizes, len(group))
