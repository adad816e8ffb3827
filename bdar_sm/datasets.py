"""Sample data for the examples."""

import pandas as pd

from bdar_sm.core.unknown_keywords import explains_keywords

__all__ = ["load_us_growth"]


@explains_keywords
def load_us_growth() -> pd.DataFrame:
    """Load the growth of US real GDP and consumption, 1960Q1 to 2009Q3.

    Returns
    -------
    DataFrame
        The columns ``gdp`` and ``consumption``, in per cent on the same quarter of the
        year before, with a quarterly index.

    Notes
    -----
    The levels are those of statsmodels' ``macrodata``, which is in the public domain.

    Examples
    --------
    >>> from bdar_sm import datasets
    >>> datasets.load_us_growth().shape
    (199, 2)
    """
    from statsmodels.datasets import macrodata

    data = macrodata.load_pandas().data
    first = f"{data['year'].iloc[0]:.0f}Q{data['quarter'].iloc[0]:.0f}"
    levels = pd.DataFrame({"gdp": data["realgdp"], "consumption": data["realcons"]})
    levels.index = pd.period_range(first, periods=len(data), freq="Q", name="quarter")
    return 100 * (levels / levels.shift(4) - 1).iloc[4:]
