"""The options of each kind of model: checked, and turned into a likelihood."""

from __future__ import annotations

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
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.states.events import check_absorbed, read_absorbing, read_local
from bdar_sm.distributions.copulas.copula import Copula
from bdar_sm.distributions.margins.categorical import Categorical
from bdar_sm.distributions.margins.draws import Draws
from bdar_sm.distributions.margins.local import build_draws
from bdar_sm.distributions.margins.margin import Margin, Support
from bdar_sm.distributions.registry import get_copulas, get_margin
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.estimation.likelihood.counting import MAX_HIDDEN_STATES
from bdar_sm.estimation.likelihood.dar import single_likelihood
from bdar_sm.estimation.likelihood.pair import VARIANTS, PairLikelihood
from bdar_sm.kernels.ndarma_start import partitions
from bdar_sm.kernels.pair_chain import MAX_PAIRS

# The filter has 2, 5, 15, 52 and 203 hidden states for q = 1 to 5, and then 877.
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


def check_shrinkage(value: Any) -> float:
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


@dataclass(frozen=True, kw_only=True)
class Options(ABC):
    """What the user chose, apart from the data.

    `hold_back` is the number of complete rows that each unit starts with, and that the
    likelihood leaves out. `margins`, `local` and `absorbing` have an entry for each
    series; that of `absorbing` lists labels.
    """

    # Whether each series starts at its own first value, and may be constant.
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

    def independent(self) -> dict[str, Any]:
        """Return the changes that give a nested model of independent series, if any."""
        return {}

    def lower_order(self) -> dict[str, Any]:
        """Return the changes that give a lower order which a fit must not end below."""
        return {}

    def check_sample(self, sample: Dataset) -> None:  # noqa: B027
        """Refuse a sample from which the estimates would be wrong."""

    def with_moves(self, local: Any, absorbing: Any, data: Dataset) -> Self:
        """Add the user's options that can be read only once the states are known."""
        return replace(
            self,
            local=read_local(local, data.scales),
            absorbing=read_absorbing(absorbing, data.scales),
        )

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
        """Return the law of each series' draws."""
        if self.shrinkage:  # every state has a chance, seen or not
            supports = [
                s._replace(seen=np.arange(len(s.labels))) if s.labels else s
                for s in supports
            ]
        covariates = data.regressors(0)
        for i, support in enumerate(supports if self.feedback else []):
            codes = data.codes[:, i][data.codes[:, i] != MISSING]
            covariates.append(support.lag(i, codes.sum() / max(len(codes), 1)))
        return [
            build_draws(
                margin.build(support, covariates),
                self.local[i],
                data.scales[i].find(self.absorbing[i]).tolist(),
            )
            if len(support.seen) > 1 or not self.ragged
            else Draws(Categorical(support))
            for i, (margin, support) in enumerate(
                zip(self.margin_types, supports, strict=True)
            )
        ]

    def _further_labels(self, data: Dataset) -> Iterator[str]:
        """Yield the `labels` of the options that all models have."""
        if self.feedback:
            yield "feedback"
        if any(self.local):
            yield "local" + self._only(self.local, data)
        if any(self.absorbing):
            yield "absorbing"
        if self._parametric_margins():
            yield " and ".join(dict.fromkeys(self.margins))
        if count := len(data.covariate_names):
            yield f"{count} covariate" + "s" * (count > 1)
        if self.shrinkage:
            yield f"shrinkage {self.shrinkage:g}"

    def _further_lines(self, data: Dataset) -> Iterator[tuple[str, str]]:
        """Yield the lines of `describe` for the options that all models have."""
        if any(self.local):
            yield "Moves", "local" + self._only(self.local, data)
        if any(self.absorbing):
            states = dict.fromkeys(str(z) for own in self.absorbing for z in own)
            yield "Absorbing", ", ".join(states) + self._only(self.absorbing, data)
        if self.shrinkage:
            yield "Shrinkage", f"{self.shrinkage:g} (penalised)"

    @staticmethod
    def _only(chosen: Sequence[Any], data: Dataset) -> str:
        """Name the series that have an option, unless all have it."""
        names = [str(n) for n, own in zip(data.names, chosen, strict=True) if own]
        return f" ({named(names, 3)})" * (len(names) < len(chosen))

    def _parametric_margins(self) -> list[str]:
        return [m.name for m in dict.fromkeys(self.margin_types) if m.parametric]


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
        if len(self.margins) != 2:
            raise ValueError(
                f"margins must be one name or a pair of names, not {self.margins!r}."
            )
        super().__post_init__()
        get_copulas(self.copula, self.mechanism_copula)

    def independent(self) -> dict[str, Any]:
        # Variant 2 has one mechanism for both series, so it does not nest variant 1.
        return {"variant": 1} if self.variant > 2 else {}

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

    def lower_order(self) -> dict[str, Any]:
        return {"order": self.order - 1} if self.order > 1 else {}

    def labels(self, data: Dataset) -> Iterator[str]:
        yield f"Model {self.variant}"
        if self.hold_back > 1:
            yield f"order {self.order}"
        if self.equal_phi and not VARIANTS[self.variant].mechanism.common:
            yield "equal phi"
        yield from self._further_labels(data)

    def describe(self, data: Dataset) -> list[tuple[str, str]]:
        model = (
            f"BDAR({self.order}), variant {self.variant}" + ", feedback" * self.feedback
        )
        copulas = get_copulas(self.copula, self.mechanism_copula)
        lines = [
            (f"{coupling.subject.title()} copula", coupling.copula.name)
            for coupling in VARIANTS[self.variant].couplings(copulas)
            if coupling.copula
        ]
        if self._parametric_margins():
            lines.append(("Margins", ", ".join(dict.fromkeys(self.margins))))
        return [("Model", model), *lines, *self._further_lines(data)]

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
        reading = {
            "local=True": self.local[0],
            "absorbing=": self.absorbing[0],
            "feedback=True": self.feedback,
        }
        for name in (name for name, chosen in reading.items() if chosen):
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
        return single_likelihood(
            self._draws(data, supports)[0],
            self.p,
            self.q,
            data.regressors(1),
            self.shrinkage,
        )

    def lower_order(self) -> dict[str, Any]:
        # Otherwise a DAR's likelihood has only one maximum.
        reads_last = self.local[0] or self.feedback
        return {"p": self.p - 1} if self.p > 1 and reads_last else {}

    def labels(self, data: Dataset) -> Iterator[str]:
        yield f"NDARMA({self.p}, {self.q})" if self.q else f"DAR({self.p})"
        yield from self._further_labels(data)

    def describe(self, data: Dataset) -> list[tuple[str, str]]:
        nominal = " (nominal)" * (not data.scales[0].ordered)
        return [
            ("Model", next(self.labels(data)) + ", feedback" * self.feedback),
            ("Margin", self.margins[0] + nominal),
            *self._further_lines(data),
        ]

    @property
    def _approximate_start(self) -> bool:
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
