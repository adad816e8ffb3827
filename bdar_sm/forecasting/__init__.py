"""Forecasts and simulated samples, from a kernel or from a fit."""
