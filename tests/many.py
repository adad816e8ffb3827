"""An independent simulator of many series, and the law of three by brute force."""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import integrate, special, stats
from statsmodels.tools.sm_exceptions import ModelWarning

MARGINS = [
    [0.3, 0.4, 0.3],
    [0.5, 0.5],
    [0.2, 0.3, 0.3, 0.2],
    [0.25, 0.45, 0.3],
    [0.6, 0.4],
]
PHI = np.array([0.4, 0.3, 0.5, 0.35, 0.45])
INNOVATION = np.array([0.8, 0.7, 0.6, -0.5, 0.75])
MECHANISM = np.array([0.7, 0.6, 0.8, 0.5, 0.65])


def factor_matrix(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - np.square(loadings))


def sample(nobs, count=3, seed=0):
    """Draw the first series of the design, each loading on one factor."""
    rng = np.random.default_rng(seed)
    u, v = (
        special.ndtr(
            z[:count] * rng.normal(size=(nobs, 1))
            + np.sqrt(1 - z[:count] ** 2) * rng.normal(size=(nobs, count))
        )
        for z in (INNOVATION, MECHANISM)
    )
    columns = {}
    for i, name in enumerate("abcde"[:count]):
        draws = pd.Series(np.searchsorted(np.cumsum(MARGINS[i]), u[:, i]))
        drawn = (v[:, i] > PHI[i]) | (np.arange(nobs) == 0)
        columns[name] = draws.where(drawn).ffill().astype(int)
    return pd.DataFrame(columns)


def truth(count=3):
    margins = [z for p in MARGINS[:count] for z in p[:-1]]
    return np.concatenate([margins, PHI[:count], INNOVATION[:count], MECHANISM[:count]])


def joint_pmf(pmfs, loadings):
    """The law of some discrete variables, by integrating over their one factor."""
    cuts = [special.ndtri(np.append(0, np.cumsum(p)).clip(0, 1)) for p in pmfs]

    def given(f):
        table = stats.norm.pdf(f)
        for cut, z in zip(cuts, loadings, strict=True):
            own = np.diff(special.ndtr((cut - z * f) / np.sqrt(1 - z**2)))
            table = np.multiply.outer(table, own)
        return table

    return integrate.quad_vec(given, -9, 9, epsabs=1e-13)[0]


def transitions(draws, phi, innovation, mechanism):
    """P[k1, k2, k3, j1, j2, j3]; `draws[i][k]` is the law of series i's draw in k."""
    shape = [len(z) for z in draws]
    keeps = joint_pmf([[1 - z, z] for z in phi], mechanism)
    table = np.zeros(shape * 2)
    for last in itertools.product(*map(range, shape)):
        fresh = joint_pmf([z[k] for z, k in zip(draws, last, strict=True)], innovation)
        for kept, new in itertools.product(np.ndindex(keeps.shape), np.ndindex(*shape)):
            table[(*last, *np.where(kept, last, new))] += keeps[kept] * fresh[new]
    return table


def calmly(function, *args, **options):
    """Call a function that may warn of bounds, few moves or an invalid matrix."""
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return function(*args, **options)
