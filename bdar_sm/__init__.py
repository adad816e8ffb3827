"""Discrete time series models for statsmodels.

In a discrete autoregression (DAR), a series either keeps an earlier state or draws a
new one. `DARModel` and `NDARMAModel` fit one series, `BDAR1Model` and `BDARModel` a
pair whose draws and decisions to keep are tied by copulas, and `MDARModel` many series.

The names in ``__all__`` are the public interface.
"""

from bdar_sm import _moved, datasets
from bdar_sm.analysis.backtest.results import backtest
from bdar_sm.analysis.lr_tests import lr_test
from bdar_sm.analysis.selection import (
    compare,
    compare_copulas,
    compare_models,
    select_order,
)
from bdar_sm.analysis.study import simulation_study
from bdar_sm.core.messages import BoundaryWarning
from bdar_sm.data.states.discretize import discretize
from bdar_sm.diagnostics.dependence import kendall_tau, ordinal_kappa, ordinal_moments
from bdar_sm.distributions.copulas.copula import Copula
from bdar_sm.forecasting.forecast import Forecast
from bdar_sm.graphics.series import plot_kappa, plot_states
from bdar_sm.io.reading import read_series
from bdar_sm.models.bdar import BDAR1Model, BDAR1Results, BDARModel
from bdar_sm.models.mdar import MDARModel, MDARResults
from bdar_sm.models.ndarma import DARModel, NDARMAModel, NDARMAResults
from bdar_sm.models.serialization.storage import (
    _restore as _restore,  # saved files refer to it as bdar_sm._restore
)
from bdar_sm.models.serialization.storage import load
from bdar_sm.processes.pair import BDAR1Process, BDARProcess
from bdar_sm.processes.single import NDARMAProcess

__version__ = "0.2.0"

_moved.keep_importable()

__all__ = [
    "BDAR1Model",
    "BDAR1Process",
    "BDAR1Results",
    "BDARModel",
    "BDARProcess",
    "BoundaryWarning",
    "Copula",
    "DARModel",
    "Forecast",
    "MDARModel",
    "MDARResults",
    "NDARMAModel",
    "NDARMAProcess",
    "NDARMAResults",
    "backtest",
    "compare",
    "compare_copulas",
    "compare_models",
    "datasets",
    "discretize",
    "kendall_tau",
    "load",
    "lr_test",
    "ordinal_kappa",
    "ordinal_moments",
    "plot_kappa",
    "plot_states",
    "read_series",
    "select_order",
    "simulation_study",
]
