"""Copulas and innovation margins."""
