"""Formulas, which patsy evaluates."""
