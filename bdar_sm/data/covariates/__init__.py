"""Covariates: their columns, and the rows to which they belong."""
