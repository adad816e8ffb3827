"""TEMPORARY: import HeldMargins from `pairwise`."""

from bdar_sm.estimation.composite.pairwise import HeldMargins  # TEMPORARY

__all__ = ["HeldMargins"]
