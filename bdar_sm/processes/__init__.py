"""Processes with known parameters, with the user's labels."""
