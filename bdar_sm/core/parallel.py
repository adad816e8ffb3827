"""Long work in chunks, with a progress bar and any joblib back end."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

import numpy as np

from bdar_sm.core.arguments import check_int
from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import silenced

Result = TypeVar("Result")


def split(
    total: int, chunk: int, rng: np.random.Generator
) -> list[tuple[int, np.random.SeedSequence]]:
    """Return the size and seed of each chunk, whatever the number of workers."""
    sizes = [min(chunk, total - done) for done in range(0, total, chunk)]
    seeds = np.random.SeedSequence(rng.integers(2**63, size=2).tolist()).spawn(
        len(sizes)
    )
    return list(zip(sizes, seeds, strict=True))


def run(
    task: Callable[..., Result],
    chunks: Sequence[tuple[Any, ...]],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[Result]:
    """Call ``task(*chunk)`` for each chunk, whose first item is its number of fits."""
    results: list[Result] = []
    if n_jobs is not None and check_int(n_jobs, "n_jobs", -LIMITS["n_jobs"]) == 0:
        raise ValueError("n_jobs must not be 0. Use 1, or -1 for all cores.")
    with _bar(sum(chunk[0] for chunk in chunks), progress, label) as bar:
        stream = _stream(task, chunks, n_jobs)
        try:
            for result in stream:
                bar.update(chunks[len(results)][0])
                results.append(result)
        finally:
            # After Ctrl-C this cancels the rest, which joblib would warn about.
            with silenced():
                stream.close()
    return results


def _stream(
    task: Callable[..., Result], chunks: Sequence[tuple[Any, ...]], n_jobs: int | None
) -> Generator[Result, None, None]:
    """Yield the results in order, as they come."""
    if n_jobs in (None, 1) and "joblib" not in sys.modules:
        # No back end can have been chosen, and the import takes a while.
        yield from itertools.starmap(task, chunks)
        return
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    backend, configured = get_active_backend()
    if n_jobs in (None, 1):
        # The default must not keep the work away from a back end that the user chose.
        n_jobs = configured or (-1 if type(backend).__module__ == "joblib._dask" else 1)
    streams = getattr(backend, "supports_return_generator", False)
    if n_jobs == 1:
        yield from itertools.starmap(task, chunks)
        return
    pool = Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
    yield from pool(delayed(task)(*chunk) for chunk in chunks)


def _bar(total: int, progress: bool | None, label: str) -> Any:
    """Return a bar; by default it appears after a second, if someone is watching."""
    in_notebook = "ipykernel" in sys.modules
    if in_notebook:
        with silenced():  # ipywidgets is optional
            from tqdm.auto import tqdm
    else:  # importing tqdm.auto swaps the warning filters, which threads must not do
        from tqdm import tqdm

    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        desc=label,
        unit="fit",
        leave=False,
        delay=0 if progress else 1,
        disable=not (watched if progress is None else progress),
    )
