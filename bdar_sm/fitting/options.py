"""The options of each kind of model: one series, a pair, or many.

Each class checks its options, builds the likelihood that they ask for, and describes
the model in words.
"""

from __future__ import annotations

import itertools
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from bdar_sm.core.arguments import check_bool, check_choice, check_int
from bdar_sm.core.arrays import MISSING
from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import named, option
from bdar_sm.core.notes import advised
from bdar_sm.data import intake
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.per_series import per_series
from bdar_sm.data.states.events import check_absorbed, read_absorbing, read_local
from bdar_sm.data.types import PerSeries, State, States
from bdar_sm.distributions.copulas.copula import Copula
from bdar_sm.distributions.copulas.correlation import STRUCTURES
from bdar_sm.distributions.margins.categorical import Categorical
from bdar_sm.distributions.margins.draws import Draws
from bdar_sm.distributions.margins.local import build_draws
from bdar_sm.distributions.margins.margin import Margin, Support
from bdar_sm.distributions.registry import get_copulas, get_margin
from bdar_sm.estimation.composite.many import ManyLikelihood
from bdar_sm.estimation.gaps.model import MAX_HIDDEN_STATES
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.estimation.likelihood.pair import VARIANTS, PairLikelihood
from bdar_sm.estimation.likelihood.single import SingleLikelihood
from bdar_sm.kernels.ndarma_start import partitions
from bdar_sm.kernels.pair_chain import MAX_PAIRS

# The highest NDARMA order. Its forward algorithm has 2, 5, 15, 52 and 203 hidden states
# for q = 1 to 5, which are Bell numbers, and 877 for q = 6.
_MAX_P, _MAX_Q = 50, 5


def check_order(p: int, q: int) -> None:
    """Refuse an order that is too high to compute with."""
    if p > _MAX_P or q > _MAX_Q:
        raise ValueError(
            f"The order ({p}, {q}) is too high. The limit is {_MAX_P} for p, and "
            f"{_MAX_Q} for q, beyond which the filter needs more than "
            f"{MAX_HIDDEN_STATES} hidden states."
        )


def check_pair_order(order: Any) -> int:
    """Check the number of lags of a pair."""
    if check_int(order, "order") > (most := LIMITS["pair order"]):
        raise ValueError(
            f"The order {order} is too high: the limit for a pair is {most}. Use fewer "
            "lags, or DARModel for each series."
        )
    return int(order)


def _check_shrinkage(value: Any) -> float:
    """Check a number of pseudo-observations."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not (value == 0 or 1e-6 <= float(value) <= LIMITS["shrinkage"])
    ):
        raise ValueError(
            f"{option('shrinkage')} takes a number of pseudo-observations, such as 2: "
            f"either 0 or from 1e-06 to {LIMITS['shrinkage']:,}, not {value!r}."
        )
    return float(value)


def read_shared(
    table: intake.KeyedTable,
    count: int,
    *,
    margins: PerSeries[str],
    local: PerSeries[bool],
    absorbing: PerSeries[State | States] | None,
    shrinkage: float,
    missing: str,
    **reading: Any,
) -> tuple[Dataset, dict[str, Any]]:
    """Read the data of `count` series, and the options that all models have.

    They are read together because each needs the other: the margins tell how to code a
    series, and absorbing states are known by its labels. `reading` holds the further
    keywords of `intake.read`. The options come back as keywords of `Options`.
    """
    names = intake.series_names(table.series, count)
    margins = per_series(margins, names, "margins", Categorical.name)
    types = [get_margin(name) for name in margins]
    data = intake.read(table, count=count, margins=types, missing=missing, **reading)
    return data, {
        "margins": margins,
        "local": read_local(local, data.scales),
        "absorbing": read_absorbing(absorbing, data.scales),
        "shrinkage": _check_shrinkage(shrinkage),
        "missing": missing,
    }


@dataclass(frozen=True, kw_only=True)
class Options(ABC):
    """What the user chose, apart from the data.

    Attributes
    ----------
    margins : tuple of str
        The name of each series' margin.
    missing : {"none", "drop", "raise"}
    hold_back : int
        The number of complete rows that each unit starts with, and that the likelihood
        leaves out.
    feedback : bool
    local : tuple of bool
        Whether each series has local moves.
    absorbing : tuple of tuple
        The labels of each series' absorbing states.
    shrinkage : float
    """

    # Whether each series starts at its own first value, and may be constant. If not, a
    # unit starts at its first row in which all series have a value.
    ragged: ClassVar[bool] = False
    margins: tuple[str, ...]
    missing: str
    hold_back: int
    feedback: bool
    local: tuple[bool, ...]
    absorbing: tuple[tuple[Any, ...], ...]
    shrinkage: float

    def __post_init__(self) -> None:
        for margin in self.margin_types:
            if check_bool(self.feedback, "feedback") and margin.for_counts:
                raise ValueError(
                    f"feedback=True does not go with a {margin.name} margin: counts "
                    "have no scale to centre, and the process could explode. Use "
                    "local=True or discretize(), or leave feedback out."
                )

    @property
    def margin_types(self) -> list[type[Margin]]:
        """Each series' margin."""
        return [get_margin(name) for name in self.margins]

    @abstractmethod
    def likelihood(self, data: Dataset, supports: Sequence[Support]) -> Likelihood:
        """Return the likelihood of the model, for data with these states."""

    @abstractmethod
    def labels(self, data: Dataset) -> Iterator[str]:
        """Yield the words that tell this model from others of the same data."""

    @abstractmethod
    def describe(self, data: Dataset) -> list[tuple[str, str]]:
        """Return the headings and values that name the model in a summary."""

    @abstractmethod
    def notes(self) -> Iterator[str]:
        """Yield the notes that explain the model under its summary."""

    def independent(self) -> Self | None:
        """Return the options of a nested model of independent series, if any."""
        return None

    def lower_order(self) -> Self | None:
        """Return the options with one lag less, if that fit can be a useful start."""
        return None

    def of_series(self, i: int) -> SingleOptions:
        """Return the options of series i alone, as a DAR(1) without feedback."""
        return SingleOptions(
            p=1,
            q=0,
            hold_back=1,
            margins=(self.margins[i],),
            missing=self.missing,
            feedback=False,
            local=(self.local[i],),
            absorbing=(self.absorbing[i],),
            shrinkage=self.shrinkage,
        )

    def check_sample(self, sample: Dataset) -> None:  # noqa: B027
        """Refuse a sample from which the estimates would be wrong."""

    def check_data(self, data: Dataset) -> None:
        """Refuse data that these options have no meaning for, or rule out."""
        for i, (scale, local) in enumerate(zip(data.scales, self.local, strict=True)):
            if local or self.feedback:
                scale.require_order("local=True" if local else "feedback=True")
            if data.designs[0].names and len(scale.labels) > 2:
                scale.require_order("The ordered logit that exog gives")
            most = LIMITS["local counts"]
            if local and (largest := data.codes[:, i].max()) > most:
                raise ValueError(
                    f"Column {scale.name!r} holds the count {largest:,}, and the limit "
                    f"with local=True is {most:,}. Count in larger units, or use "
                    "discretize()."
                )
            if self.absorbing[i]:
                check_absorbed(data, i, scale.find(self.absorbing[i]))

    def _draws(self, data: Dataset, supports: Sequence[Support]) -> list[Draws]:
        """Return the distribution of each series' innovations."""
        if (
            self.shrinkage
        ):  # every declared state has a chance, whether it occurs or not
            supports = [
                s._replace(seen=np.arange(len(s.labels))) if s.labels else s
                for s in supports
            ]
        covariates = data.regressors(0)
        if self.feedback:
            for i, support in enumerate(supports):
                codes = data.codes[:, i][data.codes[:, i] != MISSING]
                covariates.append(support.lag(i, codes.sum() / max(len(codes), 1)))
        draws = []
        for i, (margin_type, support) in enumerate(
            zip(self.margin_types, supports, strict=True)
        ):
            if self.ragged and len(support.seen) <= 1:  # a constant series
                draws.append(Draws(Categorical(support)))
                continue
            absorbing = data.scales[i].find(self.absorbing[i]).tolist()
            margin = margin_type.build(support, covariates)
            draws.append(build_draws(margin, self.local[i], absorbing))
        return draws

    def _shared_labels(self, data: Dataset) -> Iterator[str]:
        """Yield the `labels` of the options that all models have."""
        if self.feedback:
            yield "feedback"
        if any(self.local):
            yield _with_series("local", self.local, data)
        if any(self.absorbing):
            yield "absorbing"
        if self._has_parametric_margin:
            yield " and ".join(dict.fromkeys(self.margins))
        if count := len(data.covariate_names):
            yield "1 covariate" if count == 1 else f"{count} covariates"
        if self.shrinkage:
            yield f"shrinkage {self.shrinkage:g}"

    def _shared_lines(self, data: Dataset) -> Iterator[tuple[str, str]]:
        """Yield the lines of `describe` for the options that all models have."""
        if len(self.margins) > 1 and self._has_parametric_margin:
            yield "Margins", ", ".join(dict.fromkeys(self.margins))
        if any(self.local):
            yield "Moves", _with_series("local", self.local, data)
        if any(self.absorbing):
            states = dict.fromkeys(str(s) for series in self.absorbing for s in series)
            yield "Absorbing", _with_series(", ".join(states), self.absorbing, data)
        if self.shrinkage:
            yield "Shrinkage", f"{self.shrinkage:g} (penalised)"

    def _model_line(self, name: str) -> tuple[str, str]:
        return "Model", f"{name}, feedback" if self.feedback else name

    @property
    def _has_parametric_margin(self) -> bool:
        return any(margin.parametric for margin in self.margin_types)


def _with_series(text: str, by_series: Sequence[object], data: Dataset) -> str:
    """Add to an option's text the series that have it, unless all of them do."""
    names = list(map(str, itertools.compress(data.names, by_series)))
    return text if len(names) == len(by_series) else f"{text} ({named(names, 3)})"


@dataclass(frozen=True, kw_only=True)
class PairOptions(Options):
    """The options of a `BDARModel`."""

    variant: int
    copula: str | Copula
    mechanism_copula: str | Copula | None
    equal_phi: bool
    order: int

    def __post_init__(self) -> None:
        check_pair_order(self.order)
        check_int(self.hold_back, "hold_back", self.order)
        check_choice(self.variant, "variant", VARIANTS)
        check_bool(self.equal_phi, "equal_phi")
        super().__post_init__()
        get_copulas(self.copula, self.mechanism_copula)

    def independent(self) -> Self | None:
        # Variant 2 has one mechanism for both series, so it does not nest variant 1.
        return replace(self, variant=1) if self.variant > 2 else None

    def likelihood(self, data: Dataset, supports: Sequence[Support]) -> PairLikelihood:
        pairs = math.prod(len(support.labels) for support in supports)
        if self.feedback and pairs > MAX_PAIRS:
            raise ValueError(
                f"feedback=True allows at most {MAX_PAIRS} pairs of states, and "
                f"there are {pairs:,}. Merge some states."
            )
        return PairLikelihood(
            self._draws(data, supports),
            VARIANTS[self.variant],
            get_copulas(self.copula, self.mechanism_copula),
            order=self.order,
            equal_phi=self.equal_phi,
            persistence=data.regressors(1),
            shrinkage=self.shrinkage,
        )

    def lower_order(self) -> Self | None:
        return replace(self, order=self.order - 1) if self.order > 1 else None

    def labels(self, data: Dataset) -> Iterator[str]:
        yield f"Model {self.variant}"
        if self.hold_back > 1:
            yield f"order {self.order}"
        if self.equal_phi and not VARIANTS[self.variant].mechanism.common:
            yield "equal phi"
        yield from self._shared_labels(data)

    def describe(self, data: Dataset) -> list[tuple[str, str]]:
        model = self._model_line(f"BDAR({self.order}), variant {self.variant}")
        copulas = get_copulas(self.copula, self.mechanism_copula)
        lines = [
            (f"{coupling.subject.title()} copula", coupling.copula.name)
            for coupling in VARIANTS[self.variant].couplings(copulas)
            if coupling.copula
        ]
        return [model, *lines, *self._shared_lines(data)]

    def notes(self) -> Iterator[str]:
        yield f"Variant {self.variant}: {VARIANTS[self.variant].description}."


@dataclass(frozen=True, kw_only=True)
class SingleOptions(Options):
    """The options of a model of one series, whose order is (p, q)."""

    p: int
    q: int

    def __post_init__(self) -> None:
        check_order(self.p, self.q)
        check_int(self.hold_back, "hold_back", self.p)
        super().__post_init__()
        needing_last_state = {
            "local=True": self.local[0],
            "absorbing=": self.absorbing[0],
            "feedback=True": self.feedback,
        }
        for name in filter(needing_last_state.get, needing_last_state):
            if self.q:
                raise ValueError(
                    f"{name} does not go with q above 0: an innovation that is "
                    "repeated later has no one last state to depend on. Use DARModel."
                )
            check_int(self.hold_back, "hold_back", 1)

    def likelihood(self, data: Dataset, supports: Sequence[Support]) -> Likelihood:
        if data.designs[1].names and not self.p:
            raise ValueError(
                "exog_persistence needs an order of at least 1, since at order 0 a "
                "series never keeps a value."
            )
        return SingleLikelihood(
            self._draws(data, supports)[0],
            self.p,
            self.q,
            data.regressors(1),
            self.shrinkage,
        )

    def lower_order(self) -> Self | None:
        # Unless its draws depend on the last state, a DAR has only one maximum.
        reads_last = self.local[0] or self.feedback
        return replace(self, p=self.p - 1) if self.p > 1 and reads_last else None

    def labels(self, data: Dataset) -> Iterator[str]:
        yield f"NDARMA({self.p}, {self.q})" if self.q else f"DAR({self.p})"
        yield from self._shared_labels(data)

    def describe(self, data: Dataset) -> list[tuple[str, str]]:
        margin, ordered = self.margins[0], data.scales[0].ordered
        return [
            self._model_line(next(self.labels(data))),
            ("Margin", margin if ordered else f"{margin} (nominal)"),
            *self._shared_lines(data),
        ]

    @property
    def _approximate_start(self) -> bool:
        """Whether the order is too high for the first innovations' exact law."""
        return bool(self.p and self.q) and partitions(self.p, self.q) is None

    def check_sample(self, sample: Dataset) -> None:
        if self._approximate_start and len(sample.rows.lengths) > 1:
            raise ValueError(
                f"The order ({self.p}, {self.q}) is too high for a panel: the law of "
                "each unit's first innovations cannot be computed, and the estimates "
                "would be biased. Use a lower p or q."
            )

    def notes(self) -> Iterator[str]:
        if self._approximate_start:
            yield (
                "At this order, the first innovations are taken as independent of the "
                "first values. That affects only the first few observations."
            )
        if 1 <= (q := self.q) <= 2:
            yield f"psi.L0 and psi.L{q} fit as well swapped; psi.L{q} is the smaller."
        elif q > 2:
            yield advised(
                "The psi in reverse order often fit almost as well.", "See profile()."
            )


# Whether each variant ties the innovations, and the mechanisms.
_TIED = {1: (False, False), 3: (True, False), 4: (False, True), 5: (True, True)}


def check_series_count(count: int, structure: str) -> None:
    """Refuse too few series, or too many for a structure."""
    if count < 2:
        raise ValueError("MDARModel needs at least two series. For one, use DARModel.")
    if count > (most := LIMITS["series"]):
        raise ValueError(
            f"There are {count:,} series, and the limit is {most}. The data need a row "
            "for each period; if the columns are units of a panel, stack them and use "
            "groups=."
        )
    separable = STRUCTURES[check_choice(structure, "structure", STRUCTURES)].separable
    if separable and count > (most := LIMITS["unstructured series"]):
        raise ValueError(
            f"There are {count} series, and the limit for unstructured correlations is "
            f"{most}. Use {option('structure', 'factor')}, or fewer series."
        )


@dataclass(frozen=True, kw_only=True)
class ManyOptions(Options):
    """The options of an `MDARModel`."""

    ragged: ClassVar[bool] = True
    variant: int
    structure: str

    def __post_init__(self) -> None:
        check_series_count(len(self.margins), self.structure)
        if check_choice(self.variant, "variant", VARIANTS) not in _TIED:
            raise ValueError(
                "MDARModel has no variant 2: one mechanism for all series would need "
                "one phi, and each series is estimated alone. Use variant 5, whose "
                "mechanisms can be perfectly correlated."
            )
        super().__post_init__()

    def likelihood(self, data: Dataset, supports: Sequence[Support]) -> ManyLikelihood:
        return ManyLikelihood(
            self._draws(data, supports),
            [self.structure if tied else None for tied in _TIED[self.variant]],
            persistence=data.regressors(1),
            shrinkage=self.shrinkage,
        )

    def labels(self, data: Dataset) -> Iterator[str]:
        yield f"MDAR {self.variant}"
        if self.variant > 1:
            yield self.structure
        yield from self._shared_labels(data)

    def describe(self, data: Dataset) -> list[tuple[str, str]]:
        lines = [("Model", f"MDAR(1), variant {self.variant}")]
        if self.variant > 1:
            lines.append(("Correlations", self.structure))
        return [*lines, *self._shared_lines(data)]

    def notes(self) -> Iterator[str]:
        yield f"Variant {self.variant}: {VARIANTS[self.variant].description}."
        yield (
            "Each series is estimated alone, and then the correlations from all pairs. "
            "The standard errors are a sandwich over both stages. There is no full "
            "likelihood, and so no AIC or BIC."
        )
