"""Long work in chunks, with a progress bar and any joblib back end.

The chunks and their seeds depend only on the amount of work and on the user's
generator. So a seeded run gives the same numbers with any number of workers.
"""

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
    """Split `total` repetitions into chunks; return each one's size and seed.

    A chunk has at most `chunk` repetitions. The seeds give independent streams.
    """
    sizes = [min(chunk, total - done) for done in range(0, total, chunk)]
    root = np.random.SeedSequence(rng.integers(2**63, size=2).tolist())
    return list(zip(sizes, root.spawn(len(sizes)), strict=True))


def run(
    task: Callable[..., Result],
    chunks: Sequence[tuple[Any, ...]],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[Result]:
    """Return ``task(*chunk)`` for each chunk, in order.

    Parameters
    ----------
    task : callable
    chunks : sequence of tuple
        The arguments of each call. The first is the chunk's number of fits, by which
        the progress bar advances.
    n_jobs : int or None
        The number of workers, as in joblib. None and 1 leave the choice to any joblib
        back end that the user has configured.
    progress : bool or None
        Whether to show a bar. None shows it after a second, in a terminal or notebook.
    label : str
        The text beside the bar.
    """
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
    """Yield the results in order, each as soon as the back end hands it over."""
    # Unless joblib has been imported, the user cannot have chosen a back end, and its
    # slow import is spared.
    if n_jobs not in (None, 1) or "joblib" in sys.modules:
        from joblib import Parallel, delayed
        from joblib.parallel import get_active_backend

        backend, configured_jobs = get_active_backend()
        if n_jobs in (None, 1):
            # The default must not keep the work from a back end that the user chose.
            is_dask = type(backend).__module__ == "joblib._dask"
            n_jobs = configured_jobs or (-1 if is_dask else 1)
        if n_jobs != 1:
            streams = getattr(backend, "supports_return_generator", False)
            pool = Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
            yield from pool(delayed(task)(*chunk) for chunk in chunks)
            return
    yield from itertools.starmap(task, chunks)


def _bar(total: int, progress: bool | None, label: str) -> Any:
    """Return a tqdm progress bar for `total` fits; see `run` for the arguments."""
    in_notebook = "ipykernel" in sys.modules
    if in_notebook:
        with silenced():  # ipywidgets is optional
            from tqdm.auto import tqdm
    else:  # importing tqdm.auto swaps the warning filters, which threads must not do
        from tqdm import tqdm

    interactive = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        desc=label,
        unit="fit",
        leave=False,
        delay=0 if progress else 1,
        disable=not (interactive if progress is None else progress),
    )
