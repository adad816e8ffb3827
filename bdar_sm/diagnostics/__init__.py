"""Ordinal dependence, calibration and scoring rules."""
