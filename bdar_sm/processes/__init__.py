"""Processes: models with known parameters, which show a kernel with the user's labels.

Users build one from numbers, or take the ``process`` of their results.
"""
