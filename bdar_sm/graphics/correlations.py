"""The old name of `heatmaps.correlations`."""

from bdar_sm.graphics.heatmaps import correlations as heat_maps

__all__ = ["heat_maps"]
