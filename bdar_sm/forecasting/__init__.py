"""Forecasts, predictions, first passages and simulated samples, with their labels.

The kernels do the arithmetic. The modules here read the user's arguments, call a
kernel, add any bootstrap, and return pandas tables or a `Forecast`.
"""
