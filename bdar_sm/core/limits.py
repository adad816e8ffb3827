"""The limits on what one call may ask for; the manual's page of limits lists them."""

import numpy as np

MAX_BYTES = 4 * 2**30
# Work that needs less memory than this is taken to get it.
_SMALL = 2**27

# The largest value of each argument, or of each measure of the data.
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


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that needs too many bytes, before any of it is done.

    That is more than `MAX_BYTES`, or more than the system will give this process.
    """
    if size > MAX_BYTES:
        limit = f"the limit is {MAX_BYTES // 2**30} GB"
    elif size > _SMALL and not _is_available(int(size)):
        limit = "this process cannot get that much"
    else:
        return
    raise ValueError(
        f"{what} is too large: it needs about {size / 2**30:,.1f} GB of memory, and "
        f"{limit}. {remedy}"
    )


def out_of_memory(name: str) -> ValueError:
    """Return the error for a call that ran out of memory despite the estimates."""
    return ValueError(
        f"{name}() needs more memory than this process can get. Use fewer rows, "
        "states, covariates, steps or repetitions, or free some memory."
    )


def _is_available(size: int) -> bool:
    """Reserve some bytes and free them again; none is touched, so it takes no time."""
    try:
        np.empty(size, dtype=np.uint8)
    except MemoryError:
        return False
    return True
