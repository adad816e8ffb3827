"""From a user's labels, dates and covariates to integer codes and arrays.

Start with `intake.read`, which shows all the steps. Its result is a `dataset.Dataset`.
The layers below this one see only arrays, and do not import pandas.
"""
