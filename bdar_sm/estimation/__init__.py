"""Likelihoods, and the search for their maximum in one sample or many."""
