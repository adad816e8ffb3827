"""The models written out naively from their definitions, with none of the package."""

import functools
import itertools

import mpmath as mp
import numpy as np


def copula(name, u, v, delta):
    """The textbook cdf, at mpmath's working precision."""
    u, v = mp.mpf(u), mp.mpf(v)
    if u <= 0 or v <= 0:
        return mp.mpf(0)
    if delta is None or u >= 1 or v >= 1 or delta == (name in ("gumbel", "joe")):
        return u * v
    d = mp.mpf(delta)
    if name == "frank":
        return -mp.log(1 + mp.expm1(-d * u) * mp.expm1(-d * v) / mp.expm1(-d)) / d
    if name == "gumbel":
        return mp.exp(-(((-mp.log(u)) ** d + (-mp.log(v)) ** d) ** (1 / d)))
    if name == "clayton":
        return (u**-d + v**-d - 1) ** (-1 / d)
    if name == "joe":
        a, b = (1 - u) ** d, (1 - v) ** d
        return 1 - (a + b - a * b) ** (1 / d)
    h, k = (mp.sqrt(2) * mp.erfinv(2 * z - 1) for z in (u, v))

    def density(t):
        return mp.exp(-(h * h + k * k - 2 * h * k * mp.sin(t)) / (2 * mp.cos(t) ** 2))

    return u * v + mp.quad(density, mp.linspace(0, mp.asin(d), 3)) / (2 * mp.pi)


def joint_pmf(name, p1, p2, delta):
    u, v = (np.append(0, np.cumsum(p)).clip(0, 1) for p in (p1, p2))
    cdf = np.array([[float(copula(name, a, b, delta)) for b in v] for a in u])
    return np.diff(np.diff(cdf, axis=0), axis=1)


def transitions(p1, p2, phi, innovation=None, mechanism=None, name="frank"):
    """P[k, l, i, j], by enumerating the mechanisms and the innovations."""
    draws = joint_pmf(name, p1, p2, innovation)
    if np.ndim(phi):
        keeps = joint_pmf(name, [1 - phi[0], phi[0]], [1 - phi[1], phi[1]], mechanism)
    else:
        keeps = np.diag([1 - phi, phi])
    table = np.zeros(draws.shape * 2)
    for k, m, a, b, i, j in np.ndindex(*draws.shape, 2, 2, *draws.shape):
        table[k, m, k if a else i, m if b else j] += keeps[a, b] * draws[i, j]
    return table


def completions(codes, sizes):
    """Yield every way to fill in the NaN of (rows, series) codes."""
    holes = np.argwhere(np.isnan(codes))
    for values in itertools.product(*(range(sizes[series]) for _, series in holes)):
        filled = codes.copy()
        filled[tuple(holes.T)] = values
        yield filled.astype(int)


def pair_likelihood(codes, table_at):
    """Sum over the missing values; `table_at(t)` is P[k, l, i, j] into row t."""
    tables = [table_at(t) for t in range(1, len(codes))]
    return sum(
        np.prod([table[(*z[t], *z[t + 1])] for t, table in enumerate(tables)])
        for z in completions(codes, tables[0].shape)
    )


@functools.cache
def ndarma_stationary(pmf, phi, psi):
    """Return the law of the last p values and last q innovations, oldest first."""
    p, q, states = len(phi), len(psi), len(pmf)
    weights = [*phi[::-1], *psi[::-1], 1 - sum(phi) - sum(psi)]
    shape = (states,) * (p + q)
    matrix = np.zeros(shape * 2)
    for state in np.ndindex(shape):
        for new, (source, weight) in itertools.product(
            range(states), enumerate(weights)
        ):
            value = (*state, new)[source]
            after = (*state[:p], value)[1:] + (*state[p:], new)[1:]
            matrix[state + after] += weight * pmf[new]
    size = states ** (p + q)
    return np.linalg.matrix_power(matrix.reshape(size, size), 2048)[0].reshape(shape)


def ndarma_likelihood(values, pmf, phi, psi):
    """Sum over all innovations and missing values, given the first p values."""
    p, q = len(phi), len(psi)
    weights, n = [1 - sum(phi) - sum(psi), *psi], len(values) - len(phi)
    draws = np.array(list(itertools.product(range(len(pmf)), repeat=n + q)))
    start = ndarma_stationary(*map(tuple, (pmf, phi, psi)))[tuple(map(int, values[:p]))]
    first = (start / start.sum())[tuple(draws[:, :q].T)]
    prior = first * np.asarray(pmf)[draws[:, q:]].prod(axis=1)
    # The chance of drawing each value in each period.
    drawn = [
        [
            sum(w * (draws[:, q + t - j] == z) for j, w in enumerate(weights))
            for z in range(len(pmf))
        ]
        for t in range(n)
    ]
    total = 0.0
    for z in completions(np.array(values, dtype=float)[:, None], [len(pmf)]):
        chance = prior
        for t in range(n):
            now = z[p + t, 0]
            copied = sum(w * (z[p + t - 1 - i, 0] == now) for i, w in enumerate(phi))
            chance = chance * (copied + drawn[t][int(now)])
        total += chance.sum()
    return total


def local_draws(p, reach=1.0, absorbing=()):
    """Q[k, j], the chance of drawing j in state k."""
    table = np.zeros((len(p), len(p)))
    for k, j in np.ndindex(table.shape):
        table[k, j] = (
            j == k if k in absorbing else p[j] * reach ** max(abs(j - k) - 1, 0)
        )
    return table / table.sum(axis=1, keepdims=True)


def frank_pmf(p1, p2, delta):
    """`joint_pmf` in floating point, for tables that mpmath would take long over."""
    u, v = (np.append(0, np.cumsum(p)).clip(0, 1) for p in (p1, p2))
    product = np.outer(np.expm1(-delta * u), np.expm1(-delta * v))
    cdf = -np.log1p(product / np.expm1(-delta)) / delta
    return np.diff(np.diff(cdf, axis=0), axis=1)


def local_transitions(q1, q2, phi, innovation=None, mechanism=None, name="frank"):
    """P[k, l, i, j], where `q1(k, l)` and `q2(k, l)` are the laws of the draws."""
    if np.ndim(phi):
        keeps = joint_pmf(name, [1 - phi[0], phi[0]], [1 - phi[1], phi[1]], mechanism)
    else:
        keeps = np.diag([1 - phi, phi])
    table = np.zeros((len(q1(0, 0)), len(q2(0, 0))) * 2)
    for k, m in np.ndindex(table.shape[:2]):
        if name == "frank" and innovation:
            draws = frank_pmf(q1(k, m), q2(k, m), innovation)
        else:
            draws = joint_pmf(name, q1(k, m), q2(k, m), innovation)
        table[k, m] += keeps[0, 0] * draws
        table[k, m, k] += keeps[1, 0] * draws.sum(axis=0)
        table[k, m, :, m] += keeps[0, 1] * draws.sum(axis=1)
        table[k, m, k, m] += keeps[1, 1]
    return table


def dar_likelihood(values, size, order, law):
    """Sum over the missing values; `law(t, past)` is the pmf of row t."""
    return sum(
        np.prod([law(t, z[:t, 0])[z[t, 0]] for t in range(order, len(z))])
        for z in completions(np.array(values, dtype=float)[:, None], [size])
    )


def dar_law(past, phi, draws, absorbing=()):
    """The pmf after some values, given the pmf of a draw."""
    states = np.eye(len(draws))
    if len(past) and past[-1] in absorbing:
        return states[past[-1]]
    return (1 - sum(phi)) * draws + sum(
        w * states[past[-1 - i]] for i, w in enumerate(phi)
    )


def lagged_law(past, q1, q2, phi, innovation, mechanism, name="frank", absorbing=()):
    """P[i, j] after the `past` pairs, of a BDAR(p) whose draws have the laws q1 and q2.

    `phi` has a row of weights for each series, or one row for a common mechanism.
    """
    phi = np.atleast_2d(phi)
    order = phi.shape[1]
    # The sources in the order that the copula joins them; 0 is the draw.
    lags, weights = [0, *range(order, 0, -1)], [[1 - z.sum(), *z[::-1]] for z in phi]

    def joint(first, second, delta):
        if name == "frank" and delta:
            return frank_pmf(first, second, delta)
        return joint_pmf(name, first, second, delta)

    sources = np.diag(weights[0]) if len(phi) == 1 else joint(*weights, mechanism)
    draws, law = joint(q1, q2, innovation), np.zeros((len(q1), len(q2)))
    for a, b, i, j in np.ndindex(*sources.shape, *draws.shape):
        new = [
            past[-1][k]
            if (k, past[-1][k]) in absorbing
            else past[-lag][k]
            if lag
            else drawn
            for k, (lag, drawn) in enumerate([(lags[a], i), (lags[b], j)])
        ]
        law[tuple(new)] += sources[a, b] * draws[i, j]
    return law
