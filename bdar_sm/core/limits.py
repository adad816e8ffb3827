"""The limits on what one call may ask for; the manual's page of limits lists them."""

import numpy as np

# The most memory that one step of a computation may ask for.
MAX_BYTES = 4 * 2**30
# Work that needs fewer bytes than this, 128 MB, is assumed to get them.
_SMALL = 2**27

# The largest value of each argument, or of each measure of the data. They are round
# numbers that turn a mistyped size into an error instead of an endless wait.
LIMITS = {
    "repetitions": 10**6,
    "nrep": 10**6,
    "paths": 10**8,
    "steps": 10**5,
    "power": 10**12,
    "nlags": 10**4,
    "longest": 10**4,
    "bins": 10**4,
    "digits": 17,
    "quantiles": 10**4,
    "profile values": 10**4,
    "na_values": 10**4,
    "n_jobs": 1024,
    "pair order": 12,
    "series": 200,
    "unstructured series": 50,
    "states": 100,
    "shrinkage": 10**6,
    "local counts": 2000,
    "chain states": 4000,
    "process states": 2000,
    "covariates": 500,
    "skipped periods": 10**7,
    "file bytes": 10**8,
    "file lines": 2 * 10**6,
    "file cells": 2 * 10**7,
}


class TooLargeError(ValueError):
    """A table or a sum would be too large to compute."""


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that needs too much memory, before any of it is done.

    Too much is more than `MAX_BYTES`, or more than the system will give this process.

    Parameters
    ----------
    size : float
        An estimate of the bytes needed.
    what : str
        The subject of the error's first sentence, such as "The table of forecasts".
    remedy : str
        A sentence that says how to ask for less.
    """
    if size > MAX_BYTES:
        limit = f"the limit is {MAX_BYTES // 2**30} GB"
    elif size > _SMALL and not _is_available(int(size)):
        limit = "this process cannot get that much"
    else:
        return
    raise TooLargeError(
        f"{what} is too large: it needs about {size / 2**30:,.1f} GB of memory, and "
        f"{limit}. {remedy}"
    )


def _is_available(size: int) -> bool:
    """Say whether some bytes can be allocated. None is written, so this is quick."""
    try:
        np.empty(size, dtype=np.uint8)
    except MemoryError:
        return False
    return True
