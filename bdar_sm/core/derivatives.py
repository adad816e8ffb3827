"""Automatic differentiation: forward-mode Jacobians, and a reverse pass for Hessians.

A likelihood is written once, as a short chain of vectorised operations on `Node`
objects. Each operation ``f(u_1, ..., u_m)`` computes its value and, by the chain rule,
its Jacobian by the parameters (forward mode)::

    J_f = sum_i (df / du_i) J_i

The Hessian of a weighted sum ``L = sum(weights * node)`` then takes one pass backwards
through the operations (reverse mode). That pass carries the *adjoint* of each node,
``a_f = dL / df``, to the node's parents, and each operation adds its curvature::

    H = sum_f a_f sum_ij (d2f / du_i du_j) J_i J_j'

So no node stores second derivatives by the parameters, which would take k * k numbers
for each point. See Griewank and Walther (2008), "Evaluating Derivatives".

Shapes are written with k parameters, n points (such as the distinct transitions in a
sample), and a batch of b parameter vectors. The batch axis comes last, so that NumPy's
inner loops are long even for tiny models.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from bdar_sm.core.arrays import Array

# The reverse step of an operation. It takes the node's (n, b) adjoint, and a (k, k, b)
# array that, added to its transpose, will be the Hessian. It adds the operation's
# curvature to that array, and returns what the operation adds to each parent's adjoint.
Backward = Callable[[Array, Array], Sequence[Array]]

# Numbers the nodes as they are made, so that a node's number exceeds its parents'.
_serial = itertools.count()
# A `LinearMap` with at most this many entries is a dense matrix, since a small sparse
# product is mostly overhead. It affects only speed; there is no record of tuning.
_DENSE_ENTRIES = 8192


@dataclass(slots=True, eq=False)
class Node:
    """A function of the parameters, at n points for each of b parameter vectors.

    Attributes
    ----------
    value : ndarray, shape (n, b)
    jacobian : ndarray, shape (k, n, b), or None
        The derivatives by k consecutive parameters; those by all others are zero. The
        last axis may have length 1. None when no derivatives are wanted.
    offset : int
        The position of the first of those k parameters among all.
    parents : sequence of Node
        The arguments of the operation that made this node.
    backward : callable or None
        That operation's reverse step; see `Backward`. None if the node is linear in the
        parameters, so that the reverse pass can stop here.
    serial : int
        The node's place in the order of evaluation.
    """

    value: Array
    jacobian: Array | None = None
    offset: int = 0
    parents: Sequence[Node] = ()
    backward: Backward | None = None
    serial: int = field(default_factory=_serial.__next__)

    @property
    def partials(self) -> Array:
        """The Jacobian, for code that knows that it is not None."""
        assert self.jacobian is not None
        return self.jacobian

    @property
    def span(self) -> slice:
        """The positions of the parameters that the Jacobian covers."""
        return slice(self.offset, self.offset + self.partials.shape[0])

    def full_jacobian(self, size: int) -> Array:
        """Return the derivatives by all `size` parameters, shape (size, n, b)."""
        if self.partials.shape == (size, *self.value.shape):
            return self.partials
        full = np.zeros((size, *self.value.shape))
        full[self.span] = self.partials
        return full

    def hessian(self, weights: Array, size: int) -> Array:
        """Return the Hessian of ``sum(weights * value)``, shape (size, size, b).

        `weights` has the shape (n, b), and `size` is the number of all parameters.
        """
        half = np.zeros((size, size, self.value.shape[1]))
        pending = {self.serial: (self, weights)} if self.backward else {}
        while pending:
            # The latest node comes first, so all that use it have added to its adjoint.
            node, adjoint = pending.pop(max(pending))
            assert node.backward is not None
            contributions = node.backward(adjoint, half)
            for parent, contribution in zip(node.parents, contributions, strict=True):
                if parent.serial in pending:
                    contribution = pending[parent.serial][1] + contribution
                if parent.backward is not None:
                    pending[parent.serial] = parent, contribution
        return half + half.transpose(1, 0, 2)


@dataclass(slots=True)
class Block:
    """The parameters of one part of a model, from which its first nodes are made.

    Attributes
    ----------
    values : ndarray, shape (k, b)
    offset : int
        The position of the first of them among all parameters of the model.
    derivatives : bool
        Whether the nodes get Jacobians.
    """

    values: Array
    offset: int = 0
    derivatives: bool = False

    def linear(self, matrix: Array, constant: float = 0.0) -> Node:
        """Return ``constant + matrix.T @ values``, for a matrix of shape (k, n)."""
        value = matrix.T @ self.values
        jacobian = matrix[:, :, None] if self.derivatives else None
        return Node(value + constant if constant else value, jacobian, self.offset)

    def entry(self, i: int) -> Node:
        """Return the block's parameter i, as a node with one point."""
        jacobian = np.ones((1, 1, 1)) if self.derivatives else None
        return Node(self.values[i : i + 1], jacobian, self.offset + i)


class LinearMap:
    """A constant linear map of a node's points, in which each output has few terms.

    Output j is ``sum_i coefficients[i, j] * input[index[i, j]]``.

    Parameters
    ----------
    index : ndarray of int, shape (terms, outputs) or (outputs,)
    coefficients : ndarray or float
        It broadcasts to the shape of `index`.
    width : int
        The number of input points.
    """

    def __init__(self, index: Array, coefficients: Array | float, width: int) -> None:
        index = np.atleast_2d(index)
        terms, n = index.shape
        data = np.empty(index.shape)
        data[...] = coefficients
        # If each output is a copy of one input: the indices of those inputs.
        self.picks = index[0] if terms == 1 and (data == 1).all() else None
        self.identity = self.picks is not None and np.array_equal(
            index[0], np.arange(width)
        )
        self.matrix: Any
        if n * width <= _DENSE_ENTRIES:
            flat = (index + width * np.arange(n)).ravel()
            self.matrix = np.bincount(flat, data.ravel(), n * width).reshape(n, width)
        else:
            starts = np.arange(0, index.size + 1, terms)
            self.matrix = sparse.csr_array(
                (data.T.ravel(), index.T.ravel(), starts), shape=(n, width)
            )
            self.matrix.eliminate_zeros()

    @cached_property
    def transposed(self) -> Any:
        """The transpose of the map's matrix."""
        return self.matrix.T

    def _map_points(self, array: Array) -> Array:
        """Apply the map to an (n, b) value, or to a (k, n, b) Jacobian."""
        if array.ndim == 2 or isinstance(self.matrix, np.ndarray):
            return self.matrix @ array
        if self.picks is not None:
            return array.take(self.picks, axis=1)
        mapped = np.empty((len(array), self.matrix.shape[0], array.shape[2]))
        for target, rows in zip(mapped, array, strict=True):
            target[...] = self.matrix @ rows
        return mapped

    def __call__(self, node: Node) -> Node:
        """Apply the map to the points of a node."""
        if self.identity:
            return node
        return _linear(
            node, self._map_points, lambda adjoint, _: [self.transposed @ adjoint]
        )


def _linear(node: Node, function: Callable[[Array], Array], backward: Backward) -> Node:
    """Return a linear function of a node's points.

    The `function` acts on the last two axes, of the value and of the Jacobian alike. If
    the node is itself linear in the parameters, no reverse step is needed.
    """
    if node.jacobian is None:
        return Node(function(node.value))
    value, jacobian = function(node.value), function(node.jacobian)
    if node.backward is None:
        return Node(value, jacobian, node.offset)
    return Node(value, jacobian, node.offset, [node], backward)


def map_each(maps: Sequence[LinearMap], node: Node) -> Node:
    """Apply ``maps[j]`` to the node's points at parameter vector j, for each j.

    All b maps have the same numbers of inputs and of outputs.
    """
    size = 0 if node.jacobian is None else len(node.jacobian)
    # The values and the k derivatives go through each map in one product.
    inputs = np.empty((*node.value.T.shape, 1 + size))
    inputs[:, :, 0] = node.value.T
    if size:
        inputs[:, :, 1:] = node.partials.T
    outputs = np.array([maps[j].matrix @ table for j, table in enumerate(inputs)]).T
    value = np.ascontiguousarray(outputs[0])
    if not size:
        return Node(value)

    def backward(adjoint: Array, _: Array) -> list[Array]:
        rows = np.ascontiguousarray(adjoint.T)
        pulled_back = [maps[j].transposed @ row for j, row in enumerate(rows)]
        return [np.ascontiguousarray(np.transpose(pulled_back))]

    return Node(value, outputs[1:], node.offset, [node], backward)


def _scatter_add(adjoint: Array, index: Array, node: Node) -> list[Array]:
    """Return the reverse step of selecting a node's points by an (m, b or 1) index."""
    batch = adjoint.shape[1]
    flat = index * batch + np.arange(batch)
    sums = np.bincount(flat.ravel(), adjoint.ravel(), node.value.size)
    return [sums.reshape(node.value.shape)]


def pick(index: Array, node: Node) -> Node:
    """Select points by an (m, b) index, with a column for each parameter vector."""
    flat = index * index.shape[1] + np.arange(index.shape[1])
    value = node.value.take(flat)
    if node.jacobian is None:
        return Node(value)
    full = np.broadcast_to(node.jacobian, (len(node.jacobian), *node.value.shape))
    jacobian = full.reshape(len(full), -1).take(flat, axis=1)
    return Node(
        value,
        jacobian,
        node.offset,
        [node],
        lambda adjoint, _: _scatter_add(adjoint, index, node),
    )


def take(node: Node, index: Array) -> Node:
    """Select points by an (m,) index, which is the same for all parameter vectors."""
    return _linear(
        node,
        lambda array: array.take(index, axis=-2),
        lambda adjoint, _: _scatter_add(adjoint, index[:, None], node),
    )


def running_sums(node: Node, runs: int) -> Node:
    """Split the points into `runs` equal runs, and take cumulative sums within each."""

    def summed(array: Array, direction: int = 1) -> Array:
        split = array.reshape(*array.shape[:-2], runs, -1, array.shape[-1])
        sums = split[..., ::direction, :].cumsum(axis=-2)[..., ::direction, :]
        return sums.reshape(array.shape)

    return _linear(node, summed, lambda adjoint, _: [summed(adjoint, -1)])


def gram(left: Array, right: Array) -> Array:
    """Return ``sum_n left[k, n, b] * right[l, n, b]``, shape (k, l, b)."""
    batch = max(left.shape[2], right.shape[2])
    pairs = len(left) * len(right)
    # Copying the arrays into the layout for BLAS pays only with many points or
    # parameters. There is no record of the timings behind these thresholds.
    if pairs * left.shape[1] <= 2000 or (batch >= 16 and pairs <= 400):
        return np.einsum("knb,lnb->klb", left, right)
    product = np.ascontiguousarray(left.transpose(2, 0, 1)) @ np.ascontiguousarray(
        right.transpose(2, 0, 1)
    ).transpose(0, 2, 1)
    return product.transpose(1, 2, 0)


def _zero_jacobian(
    value: Array, parents: Sequence[Node]
) -> tuple[Array, int, list[slice]]:
    """Return a zero Jacobian that covers the parameters of all parents.

    The other results are its offset, and the slice of its rows for each parent.
    """
    spans = [parent.span for parent in parents]
    offset = min(span.start for span in spans)
    size = max(span.stop for span in spans) - offset
    rows = [slice(span.start - offset, span.stop - offset) for span in spans]
    return np.zeros((size, *value.shape)), offset, rows


def apply(
    value: Array,
    parents: Sequence[Node],
    first: Sequence[Array],
    second: Mapping[tuple[int, int], Array | float],
) -> Node:
    """Return the node of an elementwise function, given its partial derivatives.

    Parameters
    ----------
    value : ndarray, shape (n, b)
    parents : sequence of Node
        The function's arguments. One with a single point is broadcast to all n.
    first : sequence of ndarray
        The derivative by each argument.
    second : dict
        The second derivatives, by pair of arguments (i, j). Give a mixed one only once.
        Those that are left out are zero.
    """
    if parents[0].jacobian is None:
        return Node(value)
    jacobian, offset, rows = _zero_jacobian(value, parents)
    for parent, derivative, row in zip(parents, first, rows, strict=True):
        jacobian[row] += derivative * parent.partials

    def unbroadcast(array: Array, parent: Node) -> Array:
        """Sum over the points, if the parent's single point was broadcast."""
        return array.sum(-2, keepdims=True) if len(parent.value) == 1 else array

    def backward(adjoint: Array, half: Array) -> list[Array]:
        # Adding the transpose of `half` will count the terms with i == j twice.
        halved = adjoint / 2
        for (i, j), derivative in second.items():
            left, right = parents[i], parents[j]
            weighted = ((halved if i == j else adjoint) * derivative) * right.partials
            half[left.span, right.span] += gram(
                left.partials, unbroadcast(weighted, left)
            )
        return [
            unbroadcast(adjoint * derivative, parent) if parent.backward else adjoint
            for parent, derivative in zip(parents, first, strict=True)
        ]

    return Node(value, jacobian, offset, parents, backward)


def stack(nodes: Sequence[Node]) -> Node:
    """Concatenate the points of several nodes, after a first point that is always 1.

    That point lets a `LinearMap` of the result add constants.
    """
    one = np.ones((1, nodes[0].value.shape[1]))
    value = np.concatenate([one, *(node.value for node in nodes)])
    if nodes[0].jacobian is None:
        return Node(value)
    starts = list(itertools.accumulate((len(n.value) for n in nodes), initial=1))
    places = [slice(*ends) for ends in itertools.pairwise(starts)]
    jacobian, offset, rows = _zero_jacobian(value, nodes)
    for node, row, place in zip(nodes, rows, places, strict=True):
        jacobian[row, place] = node.partials
    if not any(node.backward for node in nodes):
        return Node(value, jacobian, offset)
    return Node(
        value,
        jacobian,
        offset,
        nodes,
        lambda adjoint, _: [adjoint[points] for points in places],
    )


def mixture(weights: Node, terms: Node, components: int) -> Node:
    """Return the mixture ``sum_m weights[m] * terms[m]`` at each of n points.

    `terms` has ``components * n`` points: all those of the first component, then those
    of the second, and so on. `weights` has either the same points, or one for each
    component.
    """

    def split(array: Array) -> Array:
        return array.reshape(*array.shape[:-2], components, -1, array.shape[-1])

    weight, term = split(weights.value), split(terms.value)
    value = np.einsum("mnb,mnb->nb", weight, term)
    if weights.jacobian is None:
        return Node(value)
    weight_jacobian, term_jacobian = split(weights.partials), split(terms.partials)
    jacobian, offset, rows = _zero_jacobian(value, [weights, terms])
    jacobian[rows[0]] += np.einsum("kmnb,mnb->knb", weight_jacobian, term)
    jacobian[rows[1]] += np.einsum("kmnb,mnb->knb", term_jacobian, weight)

    def backward(adjoint: Array, half: Array) -> list[Array]:
        # A product's only second derivative is the mixed one, which is 1.
        if weight.shape[1] == 1:
            weighted = np.einsum("kmnb,nb->kmb", term_jacobian, adjoint)
            to_weights = np.einsum("mnb,nb->mb", term, adjoint)
        else:
            weighted = (term_jacobian * adjoint).reshape(
                len(term_jacobian), *terms.value.shape
            )
            to_weights = (term * adjoint).reshape(terms.value.shape)
        half[weights.span, terms.span] += gram(weights.partials, weighted)
        return [to_weights, (weight * adjoint).reshape(terms.value.shape)]

    return Node(value, jacobian, offset, [weights, terms], backward)


def expit(node: Node) -> Node:
    """Return the logistic function of a node."""
    value = special.expit(node.value)
    if node.jacobian is None:
        return Node(value)
    derivative = value * special.expit(-node.value)
    return apply(value, [node], [derivative], {(0, 0): derivative * (1 - 2 * value)})


def log(node: Node) -> Node:
    """Return the logarithm of a node; values below 1e-100 are raised to that first."""
    value = np.maximum(node.value, 1e-100)
    return apply(np.log(value), [node], [1 / value], {(0, 0): -(value**-2)})


def product(left: Node, right: Node) -> Node:
    """Return the product of two nodes."""
    first = [right.value, left.value]
    return apply(left.value * right.value, [left, right], first, {(0, 1): 1.0})


def quotient(top: Node, bottom: Node) -> Node:
    """Return one node divided by another."""
    inverse = 1 / bottom.value
    value = top.value / bottom.value
    second = {(0, 1): -(inverse**2), (1, 1): 2 * value * inverse**2}
    return apply(value, [top, bottom], [inverse, -value * inverse], second)


def add(nodes: Sequence[Node], factors: Sequence[Array | float]) -> Node:
    """Return ``sum_i factors[i] * nodes[i]``, for constant factors."""
    partials = [np.asarray(factor, dtype=float) for factor in factors]
    value = sum(slope * node.value for slope, node in zip(partials, nodes, strict=True))
    return apply(np.asarray(value), nodes, partials, {})


def differenced(
    function: Callable[..., Array], parents: Sequence[Node], steps: Sequence[Array]
) -> Node:
    """Return the node of an elementwise function, by central differences.

    `function` takes the parents' values, and `steps` holds a step h for each. With
    ``D_i = f(x + h_i) + f(x - h_i) - 2 f(x)``, and ``D_ij`` the same for a step in both
    arguments at once, the second derivatives are ``D_i / h_i**2`` and
    ``(D_ij - D_i - D_j) / (2 h_i h_j)``.
    """
    point = [parent.value for parent in parents]
    centre = function(*point)
    if parents[0].jacobian is None:
        return Node(centre)

    def moved(sign: int, *which: int) -> Array:
        """Return the function after a step up or down in the arguments `which`."""
        return function(
            *(x + sign * steps[i] if i in which else x for i, x in enumerate(point))
        )

    first, differences = [], []
    second: dict[tuple[int, int], Array | float] = {}
    for i, step in enumerate(steps):
        up, down = moved(1, i), moved(-1, i)
        first.append((up - down) / (2 * step))
        differences.append(up + down - 2 * centre)
        second[i, i] = differences[i] / step**2
        for j in range(i):
            both = moved(1, i, j) + moved(-1, i, j) - 2 * centre
            second[j, i] = (both - differences[i] - differences[j]) / (
                2 * step * steps[j]
            )
    return apply(centre, parents, first, second)
