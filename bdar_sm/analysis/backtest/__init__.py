"""Backtests: forecasts from a rolling origin, scored against what followed.

`results.backtest` is the public function, and `rolling_origin` runs it. That module
takes the values to predict from `outcomes`, and the rows to train on and to forecast
from `origins`. It treats the user's models (`model_forecaster`) and the simple `rivals`
alike, through the interface in `forecaster`.
"""
