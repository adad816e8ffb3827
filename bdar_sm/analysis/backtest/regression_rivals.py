"""The old home of `OrderedLogit`, from which ``benchmarks/skill.py`` imports it."""

from bdar_sm.analysis.backtest.rivals import OrderedLogit as OrderedLogit
