"""Fits of one model to many simulated or resampled data sets."""
