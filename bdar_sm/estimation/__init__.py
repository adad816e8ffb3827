"""Likelihoods, their maximisation, profiles and resampling."""
