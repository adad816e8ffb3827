"""The statsmodels classes, and the labelled processes and forecasts."""
