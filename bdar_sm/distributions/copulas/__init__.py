"""Copulas, which tie two or more random variables together."""
