"""The options of each kind of model: checked, and turned into a likelihood."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from bdar_sm.core.arguments import check_bool, check_choice, check_int
from bdar_sm.data.dataset import Dataset
from bdar_sm.distributions.copula import Copula
from bdar_sm.distributions.margin import Margin, Support
from bdar_sm.distributions.registry import get_copulas, get_margin
from bdar_sm.estimation.counts import MAX_HIDDEN_STATES
from bdar_sm.estimation.likelihood import Likelihood
from bdar_sm.estimation.pair import VARIANTS, PairLikelihood
from bdar_sm.estimation.single import SingleLikelihood
from bdar_sm.kernels.ndarma_start import partitions

# With feedback, forecasts use a matrix with this many rows and columns at most.
_MAX_PAIRS = 1000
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


@dataclass(frozen=True, kw_only=True)
class Options(ABC):
    """What the user chose, apart from the data.

    `hold_back` is the number of complete rows that each unit starts with, and that the
    likelihood leaves out.
    """

    margins: tuple[str, ...]
    missing: str
    hold_back: int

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

    def check_sample(self, sample: Dataset) -> None:  # noqa: B027
        """Refuse a sample from which the estimates would be wrong."""

    def _parametric_margins(self) -> list[str]:
        return [m.name for m in dict.fromkeys(self.margin_types) if m.parametric]


@dataclass(frozen=True, kw_only=True)
class PairOptions(Options):
    """The options of a `BDAR1Model`."""

    variant: int
    copula: str | Copula
    mechanism_copula: str | Copula | None
    equal_phi: bool
    feedback: bool
    hold_back: int = 1

    def __post_init__(self) -> None:
        check_choice(self.variant, "variant", VARIANTS)
        check_bool(self.equal_phi, "equal_phi")
        if len(self.margins) != 2:
            raise ValueError(
                f"margins must be one name or a pair of names, not {self.margins!r}."
            )
        for margin in self.margin_types:
            if check_bool(self.feedback, "feedback") and margin.for_counts:
                raise ValueError(
                    f"feedback=True does not go with a {margin.name} margin: counts "
                    "have no scale to centre, and the process could explode. Use "
                    "discretize(), or leave feedback out."
                )
        get_copulas(self.copula, self.mechanism_copula)

    def likelihood(self, data: Dataset, supports: Sequence[Support]) -> PairLikelihood:
        pairs = math.prod(len(support.labels) for support in supports)
        if self.feedback and pairs > _MAX_PAIRS:
            raise ValueError(
                f"feedback=True allows at most {_MAX_PAIRS} pairs of states, and "
                f"there are {pairs:,}. Merge some states."
            )
        return PairLikelihood(
            supports,
            self.margin_types,
            VARIANTS[self.variant],
            get_copulas(self.copula, self.mechanism_copula),
            equal_phi=self.equal_phi,
            feedback=self.feedback,
            exog=data.regressors(0),
            persistence=data.regressors(1),
        )

    def labels(self, data: Dataset) -> Iterator[str]:
        yield f"Model {self.variant}"
        if self.equal_phi and not VARIANTS[self.variant].mechanism.common:
            yield "equal phi"
        if self.feedback:
            yield "feedback"
        if self._parametric_margins():
            yield " and ".join(dict.fromkeys(self.margins))
        if count := len(data.covariate_names):
            yield f"{count} covariate" + "s" * (count > 1)

    def describe(self, data: Dataset) -> list[tuple[str, str]]:
        model = f"BDAR(1), variant {self.variant}" + ", feedback" * self.feedback
        copulas = get_copulas(self.copula, self.mechanism_copula)
        lines = [
            (f"{coupling.subject.title()} copula", coupling.copula.name)
            for coupling in VARIANTS[self.variant].couplings(copulas)
            if coupling.copula
        ]
        if self._parametric_margins():
            lines.append(("Margins", ", ".join(dict.fromkeys(self.margins))))
        return [("Model", model), *lines]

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
        get_margin(self.margins[0])

    def likelihood(self, data: Dataset, supports: Sequence[Support]) -> Likelihood:
        return SingleLikelihood(supports[0], self.margin_types[0], self.p, self.q)

    def labels(self, data: Dataset) -> Iterator[str]:
        yield f"NDARMA({self.p}, {self.q})" if self.q else f"DAR({self.p})"
        yield from self._parametric_margins()

    def describe(self, data: Dataset) -> list[tuple[str, str]]:
        nominal = " (nominal)" * (not data.scales[0].ordered)
        return [
            ("Model", next(self.labels(data))),
            ("Margin", self.margins[0] + nominal),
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
            yield "The psi in reverse order often fit almost as well; see profile()."
