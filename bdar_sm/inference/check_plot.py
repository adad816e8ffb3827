"""All checks of a fit in one figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bdar_sm.core.arguments import check_int
from bdar_sm.fitting.fit import Fit
from bdar_sm.graphics import checks as figures
from bdar_sm.inference import calibration, simulated_checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_checks(
    fit: Fit,
    nlags: int,
    chosen: Sequence[int],
    repetitions: int,
    rng: Any,
    fig: Figure | None,
) -> Figure:
    """Run the checks that the series' scales allow, and draw them."""
    if len(chosen) > 2:
        raise ValueError("The figure has room for two series. Name them in series=.")
    generator, sample = np.random.default_rng(rng), fit.spec.sample
    bands = repetitions, 0.05, generator
    tables = {
        "calibration": calibration.marginal_calibration(fit),
        "runs": simulated_checks.run_lengths(fit, 10, *bands),
    }
    if all(scale.ordered for scale in sample.scales):
        nlags = min(check_int(nlags, "nlags"), sample.rows.lengths.max() - 1)
        tables["dependence"] = simulated_checks.dependence(fit, nlags, chosen, *bands)
        tables["pit"] = calibration.pit(fit, 10)
        tables["residuals"] = calibration.quantile_residuals(fit, generator)
    return figures.diagnostics([sample.names[i] for i in chosen], tables, fig)
