"""Backtests: forecasts from a rolling origin, and their scores."""
