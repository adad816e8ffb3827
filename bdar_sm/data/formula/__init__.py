"""Formulas such as ``"a + b ~ x + C(season)"``, which patsy evaluates.

Start with `reading.read`. It leaves the left side to `responses`, and each right side
to a `terms.Formula`, which also applies it to new rows.
"""
