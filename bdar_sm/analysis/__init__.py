"""Work across fits: comparisons, tests, backtests and simulation studies."""
