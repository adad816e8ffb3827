"""Values that carry their exact first and second derivatives.

A likelihood is written once, as a short chain of operations on `Node` objects.
Jacobians travel forwards with the values, and one backward pass gives the Hessian.
The batch axis comes last, so that NumPy's inner loops are long even for tiny models.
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

Backward = Callable[[Array, Array], Sequence[Array]]

_serial = itertools.count()
_DENSE_ENTRIES = 8192


@dataclass(slots=True, eq=False)
class Node:
    """A function of the parameters, at n points for each of b parameter vectors.

    Attributes
    ----------
    value : ndarray, shape (n, b)
    jacobian : ndarray, shape (k, n, b), or None
        Derivatives by the parameters ``offset`` to ``offset + k``; the others are
        zero. The last axis may have length 1. None when no derivatives are wanted.
    backward : callable
        Takes this node's adjoint, adds the operation's own curvature to the
        Hessian, and returns the parents' adjoints. None for a linear function.
    """

    value: Array
    jacobian: Array | None = None
    offset: int = 0
    parents: Sequence[Node] = ()
    backward: Backward | None = None
    serial: int = field(default_factory=_serial.__next__)

    @property
    def partials(self) -> Array:
        """The Jacobian of a node that has one."""
        assert self.jacobian is not None
        return self.jacobian

    @property
    def span(self) -> slice:
        """The parameters that this node depends on."""
        return slice(self.offset, self.offset + self.partials.shape[0])

    def full_jacobian(self, size: int) -> Array:
        """Return the derivatives by all parameters, shape (size, n, b)."""
        if self.partials.shape == (size, *self.value.shape):
            return self.partials
        full = np.zeros((size, *self.value.shape))
        full[self.span] = self.partials
        return full

    def hessian(self, weights: Array, size: int) -> Array:
        """Return the Hessian of ``sum(weights * value)``, shape (size, size, b)."""
        half = np.zeros((size, size, self.value.shape[1]))
        pending = {self.serial: (self, weights)} if self.backward else {}
        while pending:
            node, adjoint = pending.pop(max(pending))
            assert node.backward is not None
            shares = node.backward(adjoint, half)
            for parent, share in zip(node.parents, shares, strict=True):
                if parent.backward is not None:
                    known = pending.get(parent.serial)
                    pending[parent.serial] = (
                        parent,
                        known[1] + share if known else share,
                    )
        return half + half.transpose(1, 0, 2)


@dataclass(slots=True)
class Block:
    """The parameters of one part of a model, shape (k, b), and their place."""

    values: Array
    offset: int
    derivatives: bool

    def linear(self, matrix: Array, constant: float = 0.0) -> Node:
        """Return ``constant + matrix.T @ values``, for a matrix of shape (k, n)."""
        value = matrix.T @ self.values
        jacobian = matrix[:, :, None] if self.derivatives else None
        return Node(value + constant if constant else value, jacobian, self.offset)

    def entry(self, i: int) -> Node:
        """Return one parameter, as a node of one point."""
        jacobian = np.ones((1, 1, 1)) if self.derivatives else None
        return Node(self.values[i : i + 1], jacobian, self.offset + i)


class LinearMap:
    """A constant map whose outputs are ``sum(coefficients * input[index], axis=0)``."""

    def __init__(self, index: Array, coefficients: Array | float, width: int) -> None:
        index = np.atleast_2d(index)
        terms, n = index.shape
        data = np.empty(index.shape)
        data[...] = coefficients
        # The inputs that a map picks, if that is all it does.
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

    def _map_rows(self, jacobian: Array) -> Array:
        """Apply the map to each parameter's derivatives."""
        if isinstance(self.matrix, np.ndarray):
            return self.matrix @ jacobian
        if self.picks is not None:
            return jacobian.take(self.picks, axis=1)
        mapped = np.empty((len(jacobian), self.matrix.shape[0], jacobian.shape[2]))
        for target, rows in zip(mapped, jacobian, strict=True):
            target[...] = self.matrix @ rows
        return mapped

    def __call__(self, node: Node) -> Node:
        """Apply the map to the points of a node."""
        if self.identity:
            return node
        value = self.matrix @ node.value
        if node.jacobian is None:
            return Node(value)
        jacobian = self._map_rows(node.jacobian)
        if node.backward is None:
            return Node(value, jacobian, node.offset)
        return Node(
            value, jacobian, node.offset, [node], lambda a, _: [self.transposed @ a]
        )


def map_each(maps: Sequence[LinearMap], node: Node) -> Node:
    """Apply another map for each of the b parameter vectors of a node."""
    size = 0 if node.jacobian is None else len(node.jacobian)
    inputs = np.empty((*node.value.T.shape, 1 + size))
    inputs[:, :, 0] = node.value.T
    if size:
        inputs[:, :, 1:] = node.partials.T
    outputs = np.array([m.matrix @ z for m, z in zip(maps, inputs, strict=True)]).T
    value = np.ascontiguousarray(outputs[0])
    if not size:
        return Node(value)

    def backward(adjoint: Array, _: Array) -> list[Array]:
        pairs = zip(maps, np.ascontiguousarray(adjoint.T), strict=True)
        return [
            np.ascontiguousarray(np.transpose([m.transposed @ a for m, a in pairs]))
        ]

    return Node(value, outputs[1:], node.offset, [node], backward)


def pick(index: Array, node: Node) -> Node:
    """Return other points of a node for each parameter vector; `index` is (n, b)."""
    flat = index * index.shape[1] + np.arange(index.shape[1])
    value = node.value.take(flat)
    if node.jacobian is None:
        return Node(value)
    full = np.broadcast_to(node.jacobian, (len(node.jacobian), *node.value.shape))

    def backward(adjoint: Array, _: Array) -> list[Array]:
        sums = np.bincount(flat.ravel(), adjoint.ravel(), node.value.size)
        return [sums.reshape(node.value.shape)]

    jacobian = full.reshape(len(full), -1).take(flat, axis=1)
    return Node(value, jacobian, node.offset, [node], backward)


def take(node: Node, index: Array) -> Node:
    """Return the same other points of a node for all parameter vectors."""
    value = node.value.take(index, axis=0)
    if node.jacobian is None:
        return Node(value)

    def backward(adjoint: Array, _: Array) -> list[Array]:
        batch = adjoint.shape[1]
        flat = index[:, None] * batch + np.arange(batch)
        sums = np.bincount(flat.ravel(), adjoint.ravel(), node.value.size)
        return [sums.reshape(node.value.shape)]

    jacobian = node.jacobian.take(index, axis=1)
    if node.backward is None:
        return Node(value, jacobian, node.offset)
    return Node(value, jacobian, node.offset, [node], backward)


def running_sums(node: Node, runs: int) -> Node:
    """Return the cumulative sums within each of some equally long runs of points."""

    def summed(array: Array, direction: int = 1) -> Array:
        split = array.reshape(*array.shape[:-2], runs, -1, array.shape[-1])
        sums = split[..., ::direction, :].cumsum(axis=-2)[..., ::direction, :]
        return sums.reshape(array.shape)

    if node.jacobian is None:
        return Node(summed(node.value))
    return Node(
        summed(node.value),
        summed(node.jacobian),
        node.offset,
        [node],
        lambda adjoint, _: [summed(adjoint, -1)],
    )


def gram(left: Array, right: Array) -> Array:
    """Contract (k, n, b) with (l, n, b) over the points, giving (k, l, b)."""
    batch = max(left.shape[2], right.shape[2])
    pairs = len(left) * len(right)
    # Laying the arrays out for BLAS pays only for many points or parameters.
    if pairs * left.shape[1] <= 2000 or (batch >= 16 and pairs <= 400):
        return np.einsum("knb,lnb->klb", left, right)
    product = np.ascontiguousarray(left.transpose(2, 0, 1)) @ np.ascontiguousarray(
        right.transpose(2, 0, 1)
    ).transpose(0, 2, 1)
    return product.transpose(1, 2, 0)


def _blank(value: Array, parents: Sequence[Node]) -> tuple[Array, int, list[slice]]:
    """Return a zero Jacobian that spans all parents, its offset and their rows."""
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
    """Make the node of a pointwise function from its partial derivatives.

    `second` holds each pair of arguments once; pairs left out are zero. A parent
    with one point stands for all points.
    """
    if parents[0].jacobian is None:
        return Node(value)
    jacobian, offset, rows = _blank(value, parents)
    for parent, derivative, row in zip(parents, first, rows, strict=True):
        jacobian[row] += derivative * parent.partials

    def fold(array: Array, parent: Node) -> Array:
        return array.sum(-2, keepdims=True) if len(parent.value) == 1 else array

    def backward(adjoint: Array, half: Array) -> list[Array]:
        halved = adjoint / 2
        for (i, j), derivative in second.items():
            left, right = parents[i], parents[j]
            weighted = ((halved if i == j else adjoint) * derivative) * right.partials
            half[left.span, right.span] += gram(left.partials, fold(weighted, left))
        return [
            fold(adjoint * derivative, parent) if parent.backward else adjoint
            for parent, derivative in zip(parents, first, strict=True)
        ]

    return Node(value, jacobian, offset, parents, backward)


def stack(nodes: Sequence[Node]) -> Node:
    """Join the points of several nodes, after a first point that is constantly 1."""
    one = np.ones((1, nodes[0].value.shape[1]))
    value = np.concatenate([one, *(node.value for node in nodes)])
    if nodes[0].jacobian is None:
        return Node(value)
    edges = list(itertools.accumulate((len(n.value) for n in nodes), initial=1))
    places = [slice(*edge) for edge in itertools.pairwise(edges)]
    jacobian, offset, rows = _blank(value, nodes)
    for node, row, place in zip(nodes, rows, places, strict=True):
        jacobian[row, place] = node.partials
    if not any(node.backward for node in nodes):
        return Node(value, jacobian, offset)
    return Node(value, jacobian, offset, nodes, lambda a, _: [a[p] for p in places])


def mixture(weights: Node, terms: Node, components: int) -> Node:
    """Return ``sum_m weights[m] * terms[m]``; both list their points by component.

    There is one weight for each component, or one for each term.
    """

    def split(array: Array) -> Array:
        return array.reshape(*array.shape[:-2], components, -1, array.shape[-1])

    w, t = split(weights.value), split(terms.value)
    value = np.einsum("mnb,mnb->nb", w, t)
    if weights.jacobian is None:
        return Node(value)
    dw, dt = split(weights.partials), split(terms.partials)
    jacobian, offset, rows = _blank(value, [weights, terms])
    jacobian[rows[0]] += np.einsum("kmnb,mnb->knb", dw, t)
    jacobian[rows[1]] += np.einsum("kmnb,mnb->knb", dt, w)

    def backward(adjoint: Array, half: Array) -> list[Array]:
        if w.shape[1] == 1:
            across = np.einsum("kmnb,nb->kmb", dt, adjoint)
            to_weights = np.einsum("mnb,nb->mb", t, adjoint)
        else:
            across = (dt * adjoint).reshape(len(dt), *terms.value.shape)
            to_weights = (t * adjoint).reshape(terms.value.shape)
        half[weights.span, terms.span] += gram(weights.partials, across)
        return [to_weights, (w * adjoint).reshape(terms.value.shape)]

    return Node(value, jacobian, offset, [weights, terms], backward)


def expit(node: Node) -> Node:
    """Return the logistic function of a node."""
    value = special.expit(node.value)
    if node.jacobian is None:
        return Node(value)
    derivative = value * special.expit(-node.value)
    return apply(value, [node], [derivative], {(0, 0): derivative * (1 - 2 * value)})


def log(node: Node) -> Node:
    """Return the logarithm of a node, held finite where the node is 0."""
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
    """Return the sum of nodes times constant factors."""
    partials = [np.asarray(factor, dtype=float) for factor in factors]
    value = sum(s * node.value for s, node in zip(partials, nodes, strict=True))
    return apply(np.asarray(value), nodes, partials, {})


def differenced(
    function: Callable[..., Array], parents: Sequence[Node], steps: Sequence[Array]
) -> Node:
    """Make the node of a pointwise function whose derivatives have no closed form."""
    point = [parent.value for parent in parents]
    centre = function(*point)
    if parents[0].jacobian is None:
        return Node(centre)

    def moved(sign: int, *which: int) -> Array:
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
