"""Transition kernels: the laws of motion, with their moments and paths."""
