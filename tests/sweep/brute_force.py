"""A case's likelihood and forecasts from the definitions, with none of the package.

The parameters are read by name. The law of all recent values is a dict, which the
forward algorithm carries from row to row.
"""

import functools
import itertools
from collections import defaultdict

import numpy as np
from reference import ndarma_stationary
from scipy import special, stats

# Histories with less than this share of the probability are dropped.
NEGLIGIBLE = 1e-12


class TooLargeError(Exception):
    """The counts spread too far for brute force."""


def copula_cdf(family, u, v, delta):
    """The textbook cdfs, arranged so that no power overflows."""
    low, high = np.minimum(u, v), np.maximum(u, v)
    if delta is None or delta == (family in ("gumbel", "joe")):
        return u * v
    if abs(delta) >= (1 if family == "gaussian" else 1e12):
        return low if delta > 0 else np.maximum(u + v - 1, 0)
    if family == "frank" and delta < 0:
        return u - copula_cdf(family, u, 1 - v, -delta)
    with np.errstate(all="ignore"):
        if family == "frank" and delta < 5:
            ratio = np.expm1(-delta * u) * np.expm1(-delta * v) / np.expm1(-delta)
            cdf = -np.log1p(ratio) / delta
        elif family == "frank":
            terms = np.exp(-delta * np.array([high - low, high, 1 - low]))
            rest = np.log1p(terms[0] - terms[1] - terms[2]) - np.log1p(-np.exp(-delta))
            cdf = low - rest / delta
        elif family == "gumbel":
            cdf = low ** (1 + (np.log(high) / np.log(low)) ** delta) ** (1 / delta)
        elif family == "clayton":
            cdf = low * np.exp(-np.log1p((low / high) ** delta - low**delta) / delta)
        elif family == "joe":
            rest = 1 + ((1 - high) / (1 - low)) ** delta - (1 - high) ** delta
            cdf = 1 - (1 - low) * rest ** (1 / delta)
        else:  # Owen's (1956) formula
            h, k = (special.ndtri(side) + 1e-15 for side in (u, v))
            spread = np.sqrt(1 - delta**2)
            cdf = (u + v - (h * k < 0)) / 2
            cdf -= special.owens_t(h, (k - delta * h) / (h * spread))
            cdf -= special.owens_t(k, (h - delta * k) / (k * spread))
    return np.where((low <= 0) | (high >= 1), u * v, cdf)


def coupled(family, first, second, delta):
    u, v = np.broadcast_arrays(
        *np.ix_(*(np.append(0, np.cumsum(p)).clip(0, 1) for p in (first, second)))
    )
    return np.diff(np.diff(copula_cdf(family, u, v, delta), axis=0), axis=1).clip(0)


class BruteForce:
    """One or two of a case's series, at given parameters."""

    def __init__(self, case, params, names=None):
        self.case, self.params = case, dict(params)
        self.names, self.lags = names or case.names, case["order"]
        reads_last = case["local"] or case["absorbing"] or case["feedback"]
        self.order = max(self.lags, int(reads_last))
        self.family = case["copula"] or "frank"
        self.deltas = [
            self.params.get(f"delta_{k}") for k in ("innovation", "mechanism")
        ]
        if case["model"] == "MDARModel" and len(self.names) == 2:
            self.family = "gaussian"
            self.deltas = [self._correlation(k) for k in ("innovation", "mechanism")]
        self.sizes = [
            case.size(name) or self._enough_counts(name) for name in self.names
        ]
        self.draws = functools.cache(self._draws)

    def _correlation(self, kind):
        (a, b), params = self.names, self.params
        if f"loading_{kind}[{a}]" in params:
            return params[f"loading_{kind}[{a}]"] * params[f"loading_{kind}[{b}]"]
        return params.get(f"rho_{kind}[{a}:{b}]", params.get(f"rho_{kind}"))

    def _enough_counts(self, name):
        x = np.append(self.case.table["x"].dropna(), self.case.future["x"])
        most = 400 if len(self.names) == 1 and self.order < 2 else 60
        for size in range(20, most + 1, 10):
            laws = [
                self._draw(name, value, {name: 4}, size) for value in (min(x), max(x))
            ]
            if max(law[-5:].sum() for law in laws) < 1e-9:
                return size
        raise TooLargeError

    def _log_margin(self, name, x, last, size):
        params, codes, family = self.params, np.arange(size), self.case.margin(name)
        index = params.get(f"beta[{name}:x]", 0) * np.nan_to_num(x)
        for other, state in last.items():
            centred = state - (self.case.size(other) - 1) / 2
            index += params.get(f"beta[{name}:{other}.L1]", 0) * centred
        if family == "categorical":
            return self._log_categorical(name, index, size)
        if (constant := params.get(f"beta[{name}:const]")) is None:
            location = params.get(f"prob[{name}]") or params[f"mu[{name}]"]
            constant = (
                special.logit(location) if family == "binomial" else np.log(location)
            )
        eta = np.clip(constant + index, -300, 300)
        if family == "binomial":
            logs = codes * special.log_expit(eta) + codes[::-1] * special.log_expit(
                -eta
            )
            return logs + np.log(special.comb(size - 1, codes))
        mu, alpha = np.exp(eta), params.get(f"alpha[{name}]", 0)
        logs = stats.poisson.logpmf(codes, mu)
        if alpha > 1e-9:
            # scipy takes 1 / (1 + alpha * mu), in which a tiny mean is lost.
            logs = np.append(0, np.log1p(alpha * codes[:-1]).cumsum())
            logs += codes * eta - special.gammaln(codes + 1)
            logs -= (codes + 1 / alpha) * np.log1p(alpha * mu)
        if inflation := params.get(f"inflation[{name}]"):
            logs = logs + np.log1p(-inflation)
            logs[0] = np.logaddexp(logs[0], np.log(inflation))
        return logs

    def _log_categorical(self, name, index, size):
        """States that never occur have no parameter, and the last one's is implied."""
        seen = np.unique(self.case.table_as_used[name].dropna()).astype(int)
        seen = np.arange(size) if self.case["shrinkage"] else seen
        logs = np.full(size, -np.inf)
        with np.errstate(all="ignore"):
            if f"threshold[{name}={seen[0]}]" in self.params:
                cuts = [
                    self.params[f"threshold[{name}={state}]"] for state in seen[:-1]
                ]
                low, high = (
                    np.append(-np.inf, cuts) - index,
                    np.append(cuts, np.inf) - index,
                )
                logs[seen] = special.log_expit(high) + special.log_expit(-low)
                logs[seen] += np.log(-np.expm1(np.minimum(low - high, 0)))
            else:
                p = [self.params[f"p[{name}={state}]"] for state in seen[:-1]]
                logs[seen] = np.log([*p, max(1 - sum(p), 0)])
        return logs

    def _draw(self, name, x, last, size):
        logs = self._log_margin(name, x, last, size)
        if (reach := self.params.get(f"reach[{name}]")) is None:
            if not self.case.size(name) and np.exp(logs).sum() < 0.999:
                return np.full(size, 1 / size)  # too few counts, which this shows
        else:
            skips = np.maximum(np.abs(np.arange(size) - last[name]) - 1, 0)
            logs = logs + skips * np.log(max(reach, 1e-100))
        return special.softmax(logs)

    def _draws(self, x, last):
        """Return the joint law of the draws, after the last row of values."""
        last = dict(zip(self.names, last, strict=False))
        laws = [
            self._draw(name, x, last, size)
            for name, size in zip(self.names, self.sizes, strict=True)
        ]
        return (
            laws[0] if len(laws) == 1 else coupled(self.family, *laws, self.deltas[0])
        )

    def _weights(self, name, w):
        """Return the chance of a draw, and then those of the lags from p down to 1."""

        def value(*names):
            return next((self.params[n] for n in names if n in self.params), None)

        constant = value(f"gamma[{name}:const]", "gamma[const]")
        lags = range(1, self.lags + 1)
        if constant is None:
            phi = [
                value(f"phi[{name}.L{i}]", f"phi.L{i}", f"phi[{name}]", "phi")
                for i in lags
            ]
        else:
            shares = [value(f"share[{name}.L{i}]", f"share.L{i}") for i in lags[:-1]]
            keeping = special.expit(
                constant + w * value(f"gamma[{name}:w]", "gamma[w]")
            )
            phi = keeping * np.array([*shares, 1 - sum(shares)])
        return np.array([1 - sum(phi), *phi[::-1]]).clip(0)

    def _sources(self, w):
        weights = [self._weights(name, w) for name in self.names]
        if len(weights) == 1:
            return weights[0]
        if self.case["variant"] == 2:
            return np.diag(weights[0])
        return coupled(self.family, *weights, self.deltas[1])

    def _next_row(self, history, x, sources):
        """Return the law of the next row, with an axis for each series."""
        reading = self.case["local"] or self.case["feedback"]
        draws, law = self.draws(x, history[-1] if reading else ()), np.zeros(self.sizes)
        for outcome, chance in np.ndenumerate(sources):
            place = []
            for i, (name, source) in enumerate(zip(self.names, outcome, strict=True)):
                if history and history[-1][i] in self.case.absorbing(name):
                    place.append(history[-1][i])
                else:
                    place.append(
                        history[source - 1 - self.lags][i] if source else slice(None)
                    )
            kept = tuple(i for i, entry in enumerate(place) if entry != slice(None))
            law[tuple(place)] += chance * draws.sum(axis=kept)
        return law

    def start(self, rows):
        return {tuple(rows[len(rows) - self.order :]): 1.0}

    def advance(self, state, x, w, seen):
        """Return the next row's law, and the histories that agree with its values."""
        sources, total, after = self._sources(w), 0, defaultdict(float)
        agrees = np.ones(self.sizes, dtype=bool)
        for axis, value in enumerate(seen):
            if value is not None:
                agrees &= np.indices(self.sizes)[axis] == value
        for history, chance in state.items():
            law = chance * self._next_row(history, x, sources)
            total = total + law
            if seen:
                law = law * agrees
                for row in np.argwhere(law > NEGLIGIBLE * law.sum()).tolist():
                    after[(*history, tuple(row))[1:]] += law[tuple(row)]
        return total, after

    def filter(self, rows):
        """Return a unit's log-likelihood, its rows' laws, and its last state."""
        needed, (exog, persistence) = self.case.hold_back, self.case.covariates
        llf, laws, state, last, run = 0.0, {}, None, None, []
        for period, row in rows.iterrows():
            seen = tuple(None if np.isnan(v) else int(v) for v in row[self.names])
            if row[[*exog, *persistence]].isna().any():
                state, run = None, []
                if not needed:
                    continue
            if state is None and not needed:
                state = self.start([])
            if state is None:
                run = [] if None in seen else [*run, seen]
                state = self.start(run) if len(run) == needed else None
            else:
                laws[period], after = self.advance(
                    state, row["x"] * bool(exog), row["w"], seen
                )
                total = sum(after.values())
                llf += np.log(total)
                state = {
                    k: p / total for k, p in after.items() if p > NEGLIGIBLE * total
                }
            last = state or last
        return llf, laws, last

    def forecast(self, state, avoid=None):
        """Return the laws ahead, on the paths on which series a has not hit `avoid`."""
        laws, exog = [], self.case.covariates[0]
        for step, (x, w) in enumerate(self.case.future.to_numpy(), 1):
            unseen = (None,) * len(self.names) * (step < len(self.case.future))
            law, state = self.advance(state, x * bool(exog), w, unseen)
            laws.append(law + np.zeros(self.sizes))
            state = {
                k: p for k, p in state.items() if avoid is None or k[-1][0] != avoid
            }
        return laws


class BruteForceNDARMA(BruteForce):
    """A history holds the last p values, and then the last innovation."""

    def __init__(self, case, params, names=None):
        super().__init__(case, params, names)
        self.pmf = self.draws(0, ())
        self.phi = [self.params[f"phi.L{i + 1}"] for i in range(self.lags)]
        self.psi = self.params["psi.L1"]

    def start(self, rows):
        values = [value for (value,) in rows[len(rows) - self.lags :]]
        # Other values can be merged, since a copy of a merged series is a merged copy.
        kinds = sorted(set(values))
        others = [code for code in range(self.sizes[0]) if code not in kinds]
        pmf = *self.pmf[kinds], self.pmf[others].sum()
        law = ndarma_stationary(pmf, tuple(self.phi), (self.psi,))
        law = law[tuple(map(kinds.index, values))]
        chances = np.zeros(self.sizes)
        chances[others] = law[-1] * self.pmf[others] / max(pmf[-1], 1e-300)
        chances[kinds] = law[:-1]
        return {(*values, i): p for i, p in enumerate(chances / chances.sum()) if p}

    def advance(self, state, x, w, seen):
        law, after = np.zeros(self.sizes), defaultdict(float)
        weights = [*self.phi[::-1], self.psi, max(1 - sum(self.phi) - self.psi, 0)]
        draws = [(new, p) for new, p in enumerate(self.pmf) if p > NEGLIGIBLE]
        for (history, chance), (new, p) in itertools.product(state.items(), draws):
            for value, weight in zip((*history, new), weights, strict=True):
                law[value] += chance * p * weight
                if seen and seen[0] in (None, value) and weight:
                    after[(*history[:-1], value, new)[1:]] += chance * p * weight
        return law, after


def brute_force(case, params, names=None):
    kind = BruteForceNDARMA if case["model"] == "NDARMAModel" else BruteForce
    return kind(case, params, names)
