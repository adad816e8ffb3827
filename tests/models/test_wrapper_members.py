"""The private members of statsmodels on which `models/results.py` relies."""

import copy

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.base.model import LikelihoodResultsWrapper

from bdar_sm import DARModel


def test_a_wrapper_keeps_its_results_and_its_rules_where_we_look():
    wrapper = sm.OLS(np.arange(5.0) ** 2, np.ones(5)).fit()
    assert type(wrapper._results).__name__ == "OLSResults"
    assert LikelihoodResultsWrapper._wrap_attrs["params"] == "columns"
    assert LikelihoodResultsWrapper._wrap_attrs["resid"] == "rows"
    assert LikelihoodResultsWrapper._wrap_methods["conf_int"] == "columns"


def test_the_wrapper_labels_what_we_add_to_its_rules():
    results = DARModel(list("aaabbbbaaccccaabbbbb")).fit()
    for labelled in (results.bsejac, results.conf_int()):
        assert isinstance(labelled, pd.Series | pd.DataFrame)
        assert list(labelled.index) == results.model.param_names


def test_a_copy_shares_no_cached_value():
    results = DARModel(list("aaabbbbaaccccaabbbbb")).fit()
    pvalues = results.pvalues
    assert "pvalues" in results._results._cache
    twin = copy.copy(results)
    twin.use_t = twin._results.use_t = True
    assert (twin.pvalues > pvalues).all()
