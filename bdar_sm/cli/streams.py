"""The command's two streams, either of which may be closed or full."""

from __future__ import annotations

import contextlib
import os
import sys
from typing import TextIO


def require_output() -> None:
    """Refuse to work if the results would have nowhere to go."""
    if sys.stdout is None or sys.stdout.closed:
        raise OSError("Standard output is closed. Send it to a file or a terminal.")


def show(text: str) -> None:
    """Print results to standard output, or raise an error that says why not."""
    require_output()
    try:
        _print(text, sys.stdout)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OSError(
            f"Cannot write to standard output: {error.strerror or error}."
        ) from None


def tell(text: str) -> None:
    """Print a note or a failure to standard error, if that can be written to."""
    if sys.stderr is not None and not sys.stderr.closed:
        with contextlib.suppress(OSError):  # there is nowhere left to report this
            _print(text, sys.stderr)


def _print(text: str, stream: TextIO) -> None:
    """Print, with "?" for what the stream cannot encode, so tables stay aligned."""
    encoding = stream.encoding or "utf-8"
    try:
        print(
            text.encode(encoding, "replace").decode(encoding), file=stream, flush=True
        )
    except OSError:
        # Python flushes the stream again at exit, and would fail there with status 120.
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
