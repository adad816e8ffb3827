"""The models as one would first write them for statsmodels: the yardsticks of speed.

Each has a vectorised ``loglikeobs``, and is fitted by BFGS on numerical derivatives,
with a numerical Hessian. Parameters are unconstrained: logits and logs.
"""

import warnings
from typing import Any

import numpy as np
from scipy.special import expit, softmax
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.distributions.copula.api import FrankCopula, GumbelCopula


class Textbook(GenericLikelihoodModel):
    """A likelihood that statsmodels maximises by itself."""

    start_params: np.ndarray

    def run(self) -> Any:
        """Fit, up to the standard errors."""
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            results = self.fit(method="bfgs", disp=0)
            results.bse  # noqa: B018
        return results


class TextbookBDAR(Textbook):
    """The paper's Model 5, on states numbered from 1."""

    def __init__(self, data: Any, copula: str) -> None:
        super().__init__(np.asarray(data) - 1)
        self.sizes = self.endog.max(axis=0) + 1
        self.gumbel = copula == "gumbel"
        self.copula = GumbelCopula() if self.gumbel else FrankCopula()
        self.start_params = np.append(np.zeros(self.sizes.sum()), [0.5, 0.5])

    def pmf(self, p1: np.ndarray, p2: np.ndarray, delta: float) -> np.ndarray:
        u, v = np.meshgrid(
            p1.cumsum().clip(0, 1), p2.cumsum().clip(0, 1), indexing="ij"
        )
        delta = 1 + np.exp(delta) if self.gumbel else delta
        cdf = self.copula.cdf(np.column_stack([u.ravel(), v.ravel()]), args=(delta,))
        return np.diff(
            np.diff(cdf.reshape(u.shape), axis=0, prepend=0), axis=1, prepend=0
        )

    def loglikeobs(self, params: np.ndarray) -> np.ndarray:
        split = self.sizes[0] - 1
        p1, p2 = softmax([*params[:split], 0]), softmax([*params[split:-4], 0])
        draws = self.pmf(p1, p2, params[-2])
        pi = self.pmf(
            *(np.array([1 - phi, phi]) for phi in expit(params[-4:-2])), params[-1]
        )
        i, j = self.endog[1:].T
        same1, same2 = (self.endog[1:] == self.endog[:-1]).T
        return np.log(
            pi[1, 1] * (same1 & same2)
            + pi[1, 0] * same1 * p2[j]
            + pi[0, 1] * same2 * p1[i]
            + pi[0, 0] * draws[i, j]
        )


class TextbookDAR(Textbook):
    """DAR(p), on states numbered from 1."""

    def __init__(self, data: Any, order: int) -> None:
        super().__init__(np.asarray(data).ravel() - 1)
        self.order = order
        self.start_params = np.zeros(self.endog.max() + order)

    def loglikeobs(self, params: np.ndarray) -> np.ndarray:
        y, order = self.endog, self.order
        p, weights = softmax([*params[:-order], 0]), softmax([0, *params[-order:]])
        chance = weights[0] * p[y[order:]]
        for lag in range(1, order + 1):
            chance += weights[lag] * (y[order:] == y[order - lag : -lag])
        return np.log(chance)


class Numerical(Textbook):
    """One of the package's own likelihoods, without its derivatives.

    It must have no parameter with a bound, except phi.
    """

    def __init__(self, model: Any) -> None:
        super().__init__(model.endog)
        self.inner = model
        self.is_phi = np.array([name.startswith("phi") for name in model.param_names])
        start = model.start_params
        start[self.is_phi] = np.log(start[self.is_phi] / (1 - start[self.is_phi]))
        self.start_params = start

    def loglike(self, params: np.ndarray) -> float:
        try:
            return self.inner.loglike(np.where(self.is_phi, expit(params), params))
        except ValueError:  # the thresholds crossed
            return -np.inf
