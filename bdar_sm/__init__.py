"""Discrete time series models for statsmodels."""
