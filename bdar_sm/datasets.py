"""Sample data."""

from bdar_sm.data.samples import load_us_growth

__all__ = ["load_us_growth"]
