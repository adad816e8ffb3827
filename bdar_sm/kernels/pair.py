"""The transition kernel of the bivariate DAR(1) model, with or without covariates."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.core.limits import check_memory
from bdar_sm.distributions.mechanism import DRAW
from bdar_sm.kernels import markov
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.pair_draws import TOO_MANY_PAIRS, Innovations, PairDraws, along
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows


class PairKernel(PairDraws):
    """Each series keeps its state or draws a new one."""

    def transition(self, last: Array, outcomes: Array, draws: Innovations) -> Array:
        """Move distributions of the pair, shape (n, d1, d2), one period ahead.

        Under each outcome of the mechanism, the series that keep their state follow
        `last`, and the others follow the `draws`.
        """
        total = np.zeros(())
        for chance, sources in zip(outcomes, self.mechanism.sources.T, strict=True):
            drawing = np.flatnonzero(sources == DRAW)
            term = chance[:, None, None]
            if len(drawing) < len(sources):
                term = term * last.sum(axis=tuple(drawing + 1), keepdims=True)
            if len(drawing):
                one = len(drawing) == 1
                term = term * (draws.marginals[drawing[0]] if one else draws.joint)
            total = total + term
        return total

    def step(self, joint: Array, now: Covariates, grids: Sequence[Array]) -> Array:
        """Apply `transition` to distributions of the pair, at their covariates."""
        now = now.compact()
        outcomes = self.outcomes(now.persistence)
        return self.transition(joint, outcomes, self.innovations(now.exog, grids))

    def series_step(self, i: int, last: Array, now: Covariates, grid: Array) -> Array:
        """Move (n, codes) laws of one series a period ahead, without feedback."""
        phi = self.phi(now.persistence)[i, :, None]
        return phi * last + (1 - phi) * self.drawn(i, last, now.exog, grid)

    def _watched(
        self, grids: Sequence[Array], event: Event
    ) -> tuple[list[int], Callable[[Array, Covariates], Array]]:
        """Return the series that an event depends on, and the step of their law."""
        if self.feedback or len(event.codes) > 1:
            return [0, 1], lambda law, now: self.step(law, now, grids)
        (i,) = event.codes
        return [i], lambda law, now: self.series_step(i, law, now, grids[i])

    def passage(
        self,
        filtered: FilteredState,
        future: Covariates,
        grids: Sequence[Array],
        event: Event,
    ) -> Array:
        series, step = self._watched(grids, event)
        own = filtered._replace(states=filtered.states[:, series])
        law = _dense(own, [grids[i] for i in series], copies=6)
        inside, axes = _flags(event, series, grids), tuple(range(1, law.ndim))
        chances, waiting = np.empty(future.exog.shape[:2]), np.ones(len(law))
        for h in range(future.exog.shape[1]):
            law = step(law, future.at((slice(None), h)))
            chances[:, h] = waiting * (law * inside).sum(axis=axes)
            # The law is that given no event so far.
            rest = (law := law * ~inside).sum(axis=axes, keepdims=True)
            law, waiting = law / np.maximum(rest, 1e-300), waiting * rest.ravel()
        return chances.cumsum(axis=1).clip(0, 1)

    def waits(self, grids: Sequence[Array], event: Event) -> Array:
        """Return the mean wait for the event from each pair of states, (d1, d2)."""
        series, step = self._watched(grids, event)
        # Where the draws ignore the last state, only the event tells states apart.
        kinds = [
            np.arange(len(grids[i]))
            if self.draws[i].reads_last
            else event.members(i, grids[i]) * 1
            for i in series
        ]
        shape = [len(z) for z in kinds]
        check_memory(
            80.0 * math.prod(map(len, grids)), "The table of waits", TOO_MANY_PAIRS
        )
        kind = unique_rows([z.ravel() for z in np.meshgrid(*kinds, indexing="ij")])[1]
        first = np.unique(kind, return_index=True)[1]
        markov.check_states(len(first), "The mean wait")
        starts = (first[:, None] == np.arange(len(kind))).reshape(-1, *shape)
        moved = step(starts * 1.0, Covariates.none(len(first))).reshape(len(first), -1)
        if len(series) > 1:  # differences of a copula leave this much rounding error
            moved[moved < 1e-15] = 0
        matrix = np.array([np.bincount(kind, row) for row in moved])
        inside = _flags(event, series, grids).ravel()[first]
        waits = markov.mean_waits(matrix * ~inside, matrix @ inside)[kind]
        sides = [len(grid) if i in series else 1 for i, grid in enumerate(grids)]
        return np.broadcast_to(waits.reshape(sides), [len(grid) for grid in grids])

    def durations(self, grids: Sequence[Array]) -> list[Array]:
        return [
            self.geometric_spells(i, 1 - phi, grids[i])
            for i, phi in enumerate(self.phi(NO_DESIGN)[:, 0])
        ]

    def marginals(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        steps = future.exog.shape[1]
        ahead = future.compact()
        flat = Covariates(*(z.reshape(len(z) * steps, z.shape[-1]) for z in ahead))
        phis = self.phi(flat.persistence).reshape(len(grids), -1, steps, 1)
        forecasts = []
        for i, ((margin, x), grid) in enumerate(zip(self.margins, grids, strict=True)):
            draws = margin.pmf(x, flat.exog, grid).reshape(-1, steps, len(grid))
            last = filtered.table(filtered.states[:, i] - grid[0], len(grid))
            forecast = np.empty((filtered.size, steps, len(grid)))
            for h in range(steps):
                phi = phis[i, :, h]
                last = forecast[:, h] = phi * last + (1 - phi) * draws[:, h]
            forecasts.append(forecast)
        return forecasts

    def joint(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> Array:
        steps = future.exog.shape[1]
        last = _dense(filtered, grids, copies=steps + 5)
        forecast = np.empty((filtered.size, steps, *last.shape[1:]))
        for h in range(steps):
            last = forecast[:, h] = self.step(last, future.at((slice(None), h)), grids)
        return forecast

    def filter(self, codes: Array, rows: Rows, wanted: Array) -> FilteredState:
        """Return what is known of the pair in the wanted rows, given the past."""
        complete = (codes != MISSING).all(axis=1)
        known = complete[wanted]
        certain = FilteredState.known(codes[wanted[known]].astype(int))
        pieces = [certain._replace(origin=np.flatnonzero(known))]
        if known.all():
            return pieces[0]
        # Each gap is filtered from the last complete row before it.
        anchor = np.maximum.accumulate(np.where(complete, np.arange(len(codes)), 0))
        uncertain = np.flatnonzero(~known)
        starts, gap = np.unique(anchor[wanted[uncertain]], return_inverse=True)
        depth = wanted[uncertain] - starts[gap]
        reach = np.zeros(len(starts), dtype=int)
        np.maximum.at(reach, gap, depth)
        grids = self.gap_grids(codes, rows, starts, reach)
        joint = _dense(FilteredState.known(codes[starts].astype(int)), grids, copies=6)
        for ahead in range(1, reach.max() + 1):
            open_ = reach >= ahead
            row = starts[open_] + ahead
            predicted = self.step(joint[open_], rows.covariates.at(row), grids)
            joint[open_] = _condition(predicted, codes[row], grids)
            due = depth == ahead
            tables = joint[gap[due]]
            n, *places = possible = np.nonzero(tables)
            states = np.column_stack([g[i] for g, i in zip(grids, places, strict=True)])
            pieces.append(FilteredState(uncertain[due][n], states, tables[possible]))
        return FilteredState.merge(pieces)

    def initial_state(self, heads: Array) -> FilteredState:
        return FilteredState.known(heads[:, 0])

    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        shape = len(start), len(rows)
        now = rows.covariates.compact()
        values = self.draw(now.exog, shape, rng)
        lags, heads = self.sources(now, shape, rng), rows.offsets[:-1]
        paths: Array = np.empty((*shape, len(values)), dtype=self.dtype)
        for i in range(len(values)):
            renewed = lags[:, :, i] == DRAW
            values[i][:, heads], renewed[:, heads] = start[:, :, i], True
            # Each row shows the latest draw, so no loop over time is needed.
            latest = np.maximum.accumulate(renewed * np.arange(len(rows)), axis=1)
            paths[:, :, i] = np.take_along_axis(values[i], latest, axis=1)
        return paths

    def stationary_paths(
        self, rows: Rows, repetitions: int, rng: np.random.Generator
    ) -> Array:
        now = rows.covariates.at(slice(1))
        table = self.outcomes(now.persistence)[:, 0]
        first, second = self.draw(now.exog, (repetitions, 2), rng)
        # In the stationary law, both values come from one draw or from two.
        together = rng.random(repetitions) * table[1:].sum() < table[3]
        start = np.column_stack([first[:, 0], np.where(together, *second.T)])
        return self.paths(start[:, None], rows, rng)

    def mixes(self, now: Covariates) -> bool:
        return bool(self.phi(now.persistence).max() < 1 - markov.NEVER_MOVES)

    def stationary(self) -> Array:
        """Return the stationary law of the pair, without covariates."""
        draws = self.innovations(NO_DESIGN, self.grids(NO_DESIGN))
        _, pi10, pi01, pi00 = self.outcomes(NO_DESIGN)[:, 0]
        mixed = (pi10 + pi01) * draws.independent + pi00 * draws.joint
        return mixed[0] / (pi10 + pi01 + pi00)

    def transition_matrix(self, steps: int) -> Array:
        """Return the probabilities of going from pair to pair in some steps."""
        draws = self.innovations(NO_DESIGN, self.grids(NO_DESIGN))
        pairs = draws.joint.size
        check_memory(
            40.0 * pairs**2, "The transition matrix", "Use forecast() instead."
        )
        pi11, *renewals = self.outcomes(NO_DESIGN)[:, 0]
        s, (a, b) = pi11**steps, self.phi(NO_DESIGN)[:, 0] ** steps
        # Both are renewed either last in the same period, or in different ones.
        together = renewals[2] * (1 - s) / sum(renewals)
        apart = 1 - a - b + s - together
        outcomes = np.array([[s], [a - s], [b - s], [together]])
        starts = np.eye(pairs).reshape(pairs, *draws.joint.shape[1:])
        matrix = self.transition(starts, outcomes, draws) + apart * draws.independent
        return matrix.reshape(pairs, pairs).clip(0)

    def autocovariances(self, scores: Sequence[Array], nlags: int) -> Array:
        """Return the covariances of series r with series s k periods before."""
        decay = self.phi(NO_DESIGN) ** np.arange(nlags + 1)[:, None, None]
        joint = self.stationary()
        centred = self._centred(joint, scores)
        return decay * ((centred * joint.ravel()) @ centred.T)

    @staticmethod
    def _centred(joint: Array, scores: Sequence[Array]) -> Array:
        """Return each series' score in each pair of states, less its mean."""
        values = np.array(np.meshgrid(*scores, indexing="ij"), dtype=float)
        values = values.reshape(len(scores), -1)
        return values - values @ joint.reshape(-1, 1) / joint.sum()


def _flags(event: Event, series: Sequence[int], grids: Sequence[Array]) -> Array:
    """Flag an event in the table of the series that it depends on."""
    if len(series) > 1:
        return event.table(grids)
    return event.members(series[0], grids[series[0]])


def _dense(filtered: FilteredState, grids: Sequence[Array], copies: int) -> Array:
    """Return each origin's distribution of the pair, shape (origins, d1, d2)."""
    shape = [len(grid) for grid in grids]
    size = 8.0 * copies * filtered.size * math.prod(shape)
    check_memory(size, "The table of all pairs of values", TOO_MANY_PAIRS)
    places = filtered.states - [grid[0] for grid in grids]
    cells = np.ravel_multi_index(tuple(places.T), shape)
    return filtered.table(cells, math.prod(shape)).reshape(-1, *shape)


def _condition(joint: Array, codes: Array, grids: Sequence[Array]) -> Array:
    """Condition distributions of the pair on rows that may have missing values."""
    hidden = codes == MISSING
    possible = np.ones((), dtype=bool)
    for i, grid in enumerate(grids):
        possible = possible & along((codes[:, [i]] == grid) | hidden[:, [i]], i)
    # A value too improbable to compute with is taken to say nothing of its partner.
    lost = (joint * possible).sum(axis=(1, 2)) < 1e-13
    for i in range(len(grids)):
        rows = lost & ~hidden[:, i]
        joint[rows] = joint[rows].sum(axis=i + 1, keepdims=True)
    joint = joint * possible
    return joint / joint.sum(axis=(1, 2), keepdims=True)
