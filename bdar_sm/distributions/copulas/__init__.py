"""Copulas, which join the distributions of two or more random variables."""
