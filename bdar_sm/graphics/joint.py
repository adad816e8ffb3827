"""The old names of two figures in `heatmaps`."""

from bdar_sm.graphics.heatmaps import joint_distributions as laws
from bdar_sm.graphics.heatmaps import joint_forecast as forecast

__all__ = ["forecast", "laws"]
