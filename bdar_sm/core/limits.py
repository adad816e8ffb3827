"""The limits on what one call may ask for; the manual's page of limits lists them."""

MAX_BYTES = 4 * 2**30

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
    """Refuse work that needs more than `MAX_BYTES`, before any of it is done."""
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} is too large: it needs about {size / 2**30:,.0f} GB of memory, "
            f"and the limit is {MAX_BYTES // 2**30} GB. {remedy}"
        )
