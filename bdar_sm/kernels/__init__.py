"""Transition kernels: how a model with known parameters moves from period to period.

Start with `kernel.py`, which defines the interface. The kernels are in `ndarma.py` and
`dar.py` (one series), `pair.py`, `pair_chain.py` and `lagged_pair.py` (two series), and
`many.py`. Everything here works on integer codes, without labels.
"""
