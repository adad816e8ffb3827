"""The options of a model of many series."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from bdar_sm.core.arguments import check_choice
from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import option
from bdar_sm.data.dataset import Dataset
from bdar_sm.distributions.copulas.correlation import STRUCTURES
from bdar_sm.distributions.margins.margin import Support
from bdar_sm.estimation.composite.many import ManyLikelihood
from bdar_sm.estimation.likelihood.pair import VARIANTS
from bdar_sm.fitting.options import Options, SingleOptions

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

    def of_series(self, i: int) -> SingleOptions:
        """Return the options of one series alone."""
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
        yield from self._further_labels(data)

    def describe(self, data: Dataset) -> list[tuple[str, str]]:
        lines = [("Model", f"MDAR(1), variant {self.variant}")]
        lines += [("Correlations", self.structure)] * (self.variant > 1)
        if self._parametric_margins():
            lines.append(("Margins", ", ".join(dict.fromkeys(self.margins))))
        return [*lines, *self._further_lines(data)]

    def notes(self) -> Iterator[str]:
        yield f"Variant {self.variant}: {VARIANTS[self.variant].description}."
        yield (
            "Each series is estimated alone, and then the correlations from all pairs. "
            "The standard errors are a sandwich over both stages. There is no full "
            "likelihood, and so no AIC or BIC."
        )
