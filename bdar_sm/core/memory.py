"""The limit on memory that one call may ask for."""

MAX_BYTES = 4 * 2**30


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that needs more than `MAX_BYTES`, before any of it is done."""
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} is too large: it needs about {size / 2**30:,.0f} GB of memory, "
            f"and the limit is {MAX_BYTES // 2**30} GB. {remedy}"
        )
