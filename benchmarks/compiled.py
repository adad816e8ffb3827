"""What a likelihood compiled by numba would gain in the bootstrap, start-up counted.

Usage: python benchmarks/compiled.py

This needs numba, and the real series in BDAR_TEST_DATA. The loop below is Model 5 with
the textbook's Frank copula. It leaves out the other copulas and margins, gaps, and the
care that large deltas need. The table's last row bounds what tuning it could gain.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings

import numba
import numpy as np
import real_pairs
from common import seconds, show

from bdar_sm import BDAR1Model, lr_test
from bdar_sm.estimation.likelihood.base import Likelihood

Array = np.ndarray
compiled = numba.njit(cache=True)
# A jet holds a value, then its k first and k * k second derivatives.
D1, D2, K = 4, 3, 9
JET = 1 + K + K * K


@compiled
def add_product(out: Array, a: Array, b: Array) -> None:
    out[0] += a[0] * b[0]
    for i in range(1, K + 1):
        out[i] += a[0] * b[i] + b[0] * a[i]
        for j in range(1, K + 1):
            n = i * K + j
            out[n] += a[0] * b[n] + b[0] * a[n] + a[i] * b[j] + a[j] * b[i]


@compiled
def times(a: Array, b: Array) -> Array:
    out = np.zeros(JET)
    add_product(out, a, b)
    return out


@compiled
def chain(a: Array, value: float, first: float, second: float) -> Array:
    out = first * a
    out[0] = value
    for i in range(1, K + 1):
        for j in range(1, K + 1):
            out[i * K + j] += second * a[i] * a[j]
    return out


@compiled
def decay(a: Array) -> Array:
    return chain(a, np.expm1(-a[0]), -np.exp(-a[0]), np.exp(-a[0]))


@compiled
def inverse(a: Array) -> Array:
    return chain(a, 1 / a[0], -1 / a[0] ** 2, 2 / a[0] ** 3)


@compiled
def frank(u: Array, v: Array, delta: Array) -> Array:
    x = times(decay(times(u, delta)), decay(times(v, delta)))
    x = times(x, inverse(decay(delta)))
    log = chain(x, np.log1p(x[0]), 1 / (1 + x[0]), -1 / (1 + x[0]) ** 2)
    return -times(log, inverse(delta))


@compiled
def loglike(batch: Array, counts: Array) -> Array:
    """Return each row's jet, from counts by new states and by which ones stayed."""
    out = np.zeros((len(batch), JET))
    for row in range(len(batch)):
        x = np.zeros((K, JET))
        for i in range(K):
            x[i, 0], x[i, i + 1] = batch[row, i], 1
        cdf = np.zeros((D1 + 1, D2 + 1, JET))
        cdf[D1, D2, 0] = 1
        for i in range(1, D1):
            cdf[i, D2] = cdf[i - 1, D2] + x[i - 1]
        for j in range(1, D2):
            cdf[D1, j] = cdf[D1, j - 1] + x[D1 + j - 2]
            for i in range(1, D1):
                cdf[i, j] = frank(cdf[i, D2], cdf[D1, j], x[K - 2])
        one, phi1, phi2 = cdf[D1, D2], x[K - 4], x[K - 3]
        draw = frank(one - phi1, one - phi2, x[K - 1])
        keep = phi1 + phi2 + draw - one
        for i, j, stay1, stay2 in np.argwhere(counts):
            p = times(
                draw, cdf[i + 1, j + 1] - cdf[i, j + 1] - cdf[i + 1, j] + cdf[i, j]
            )
            if stay1:
                add_product(p, phi1 - keep, cdf[D1, j + 1] - cdf[D1, j])
            if stay2:
                add_product(p, phi2 - keep, cdf[i + 1, D2] - cdf[i, D2])
            if stay1 and stay2:
                p += keep
            n = counts[i, j, stay1, stay2]
            out[row] += chain(p, n * np.log(p[0]), n / p[0], -n / p[0] ** 2)
    return out


def start_up(cache: str) -> float:
    """Return what the first call adds to a new process, with numba's import."""
    script = (
        "import common, numpy as np, time; start = time.perf_counter(); "
        "import compiled; "
        "compiled.loglike(np.full((1, 9), 0.2), np.ones((4, 3, 2, 2))); "
        "print(time.perf_counter() - start)"
    )
    return float(
        subprocess.check_output(
            [sys.executable, "-c", script],
            cwd=os.path.dirname(os.path.abspath(__file__)),
            env=os.environ | {"NUMBA_CACHE_DIR": cache},
        )
    )


def main() -> None:
    states = real_pairs.read("paper_states").iloc[:, 1:]
    pair = [BDAR1Model(states, variant=variant).fit() for variant in (2, 5)]
    model, counts = pair[1].model, np.zeros((D1, D2, 2, 2))
    codes = model.endog.astype(int)
    np.add.at(counts, (*codes[1:].T, *(codes[1:] == codes[:-1]).T.astype(int)), 1)
    params = np.append(pair[1].params.iloc[:-2], [5.0, 4.0])
    ours = [model.loglike(params), *model.score(params), *model.hessian(params).flat]
    np.testing.assert_allclose(loglike(params[None], counts)[0], ours, 1e-6, 1e-8)

    # The likelihood's time within the test, and its number of evaluations.
    evaluate, spent = Likelihood.evaluate, np.zeros(2)

    def timed(self: Likelihood, x: Array, *args: object, **options: object) -> object:
        start = time.perf_counter()
        found = evaluate(self, x, *args, **options)
        spent[:] += time.perf_counter() - start, len(x)
        return found

    Likelihood.evaluate = timed
    total = seconds(lr_test, *pair, method="bootstrap", rng=0)
    loop = seconds(loglike, np.tile(params, (int(spent[1]), 1)), counts)
    with tempfile.TemporaryDirectory() as cache:
        first, later = start_up(cache), start_up(cache)
    rest = total - spent[0]
    show(
        ["Likelihood", "Start-up", "Likelihood's time", "The whole test"],
        [
            [name, *(f"{z:.1f} s" for z in (start, inner, start + inner + rest))]
            for name, start, inner in [
                ("NumPy", 0, spent[0]),
                ("numba, first run", first, loop),
                ("numba, from its cache", later, loop),
                ("A cached loop that took no time", later, 0),
            ]
        ],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
