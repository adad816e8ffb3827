"""TEMPORARY: import SingleLikelihood, which takes the same arguments."""

from bdar_sm.estimation.likelihood.single import SingleLikelihood

single_likelihood = SingleLikelihood  # TEMPORARY
