"""The ``bdar-sm`` command.

It parses its arguments, reads the series, fits and forecasts, and prints the library's
summaries. Results go to standard output. Warnings and errors go to standard error, one
line each, and name the command's flags where the library's would name keywords.
"""

import argparse
import contextlib
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn, TextIO

import pandas as pd

import bdar_sm
from bdar_sm.core.arguments import check_int
from bdar_sm.core.files import write_whole
from bdar_sm.core.messages import for_command
from bdar_sm.distributions.copulas.correlation import GAUSSIAN, STRUCTURES
from bdar_sm.distributions.registry import COPULAS
from bdar_sm.io.cells import BOOLEANS, number_readings
from bdar_sm.io.reading import ANY_TWO
from bdar_sm.io.request import as_cell_text
from bdar_sm.io.series_codes import find_name

# What a shell reports for a process that SIGINT or SIGPIPE ended.
_INTERRUPTED, _PIPE_CLOSED = 130, 141
# The options of `_add_reading_options`, which go to `read_series` by the same names.
_READING_OPTIONS = (
    "where",
    "time",
    "freq",
    "sheet",
    "table",
    "na_values",
    "date_format",
    "decimal",
    "delimiter",
    "encoding",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Compare the five models on two series, or fit more series, and forecast.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments, by default those of the process.

    Returns
    -------
    int
        The exit status: 0 on success, 1 if the data cannot be analysed and 2 for
        wrong arguments.
    """
    try:
        options = _parse_arguments(argv)
        _require_output()
        with warnings.catch_warnings(record=True) as caught, for_command():
            warnings.simplefilter("always")
            _run(options)
        _print_notes(caught)
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        _print_error("bdar-sm: interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        return _PIPE_CLOSED
    except (ValueError, TypeError, MemoryError, ImportError, OSError) as error:
        _print_error(f"bdar-sm: {_one_line(_error_text(error))}")
        return 1
    return 0


# The arguments


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line, and that prints as the command does."""

    def error(self, message: str) -> NoReturn:
        _print_error(f"{self.prog}: {message}. See {self.prog} --help.")
        self.exit(2)

    def _print_message(self, message: str, file: Any = None) -> None:
        # argparse's own method would hide a failure to print the help or the version.
        # It is private, so tests/cli checks that argparse still calls this one.
        _print_output(message.removesuffix("\n"))


def _parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="bdar-sm",
        usage="%(prog)s [FILE] [options]",
        description="Fit the five BDAR models to two ordinal series, compare them "
        "and forecast with the best by BIC. For three or more series, fit the MDAR "
        "model and forecast with it.",
    )
    add = parser.add_argument
    # There are three ways to turn values into states, of which a user takes one.
    add_coding = parser.add_mutually_exclusive_group().add_argument
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help="a CSV, TSV or .xlsx file (default: US growth data)",
    )
    add(
        "--columns",
        nargs="+",
        metavar="NAME",
        help="two or more series, by name or code",
    )
    add_coding(
        "--cuts",
        nargs="+",
        type=float,
        metavar="X",
        help="cut all series at these values",
    )
    add_coding(
        "--quantiles",
        type=_positive_int,
        metavar="N",
        help="cut each series into N equally frequent states",
    )
    add_coding(
        "--states",
        nargs="+",
        type=as_cell_text,
        metavar="S",
        help="the states, lowest first",
    )
    add(
        "--copula",
        type=str.lower,
        choices=list(COPULAS),
        metavar="F",
        help=f"{', '.join(COPULAS)} (default: frank)",
    )
    add(
        "--structure",
        type=str.lower,
        choices=list(STRUCTURES),
        metavar="S",
        help=f"the correlations of three or more series: {', '.join(STRUCTURES)} "
        "(default: factor)",
    )
    add(
        "--order",
        default=1,
        type=_positive_int,
        metavar="P",
        help="the number of lags (default: 1)",
    )
    add("--local", action="store_true", help="let moves fall near the last state")
    add(
        "--shrinkage",
        default=0.0,
        type=float,
        metavar="S",
        help="a penalty that keeps estimates off their bounds; try 2 (default: 0)",
    )
    add(
        "--steps",
        default=8,
        type=_positive_int,
        metavar="H",
        help="periods to forecast (default: 8)",
    )
    add("--plot", type=Path, metavar="FILE", help="save a figure of the forecast")
    add("--version", action="version", version=f"%(prog)s {bdar_sm.__version__}")
    _add_reading_options(parser.add_argument_group("reading the file").add_argument)
    options = parser.parse_args(argv)
    _check_columns(parser, options)
    for name in ("states", *_READING_OPTIONS):
        if options.file is None and getattr(options, name) is not None:
            parser.error(f"--{name.replace('_', '-')} needs a FILE, written before it")
    return options


def _check_columns(parser: _Parser, options: argparse.Namespace) -> None:
    """Refuse the options that do not go with the number of series."""
    columns = options.columns or []
    # In "--columns a b data.csv", argparse takes the file for a third column.
    if options.file is None and len(columns) > 2:
        options.file = columns.pop()
    if len(columns) == 1:
        parser.error("--columns needs two or more series")
    if len(columns) <= 2:
        if options.structure:
            parser.error("--structure needs three or more --columns")
    elif options.order > 1:
        parser.error("--order is for two series; three or more have one lag")
    elif options.copula not in (None, GAUSSIAN.name):
        parser.error("--copula is for two series; three or more have Gaussian copulas")


def _add_reading_options(add: Callable[..., object]) -> None:
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add(
        "--where",
        **several,
        metavar="KEY=CODE",
        help="choose among several series for one code",
    )
    add("--time", **several, metavar="COLUMN", help="the columns that tell the time")
    add(
        "--freq",
        type=_frequency,
        metavar="F",
        help="the length of a period: Y, Q, M, W, D, B, h, a step, or irregular",
    )
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or number")
    add(
        "--table",
        type=_positive_int,
        metavar="N",
        help="one of several tables in the file",
    )
    add(
        "--na-values",
        "--missing",
        **several,
        metavar="CODE",
        help="codes that mean missing",
    )
    add(
        "--date-format", metavar="FORMAT", help="the dates' format, such as %%d/%%m/%%Y"
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    add("--delimiter", metavar="MARK", help="the mark between cells, or tab")
    add("--encoding", metavar="NAME", help="the file's encoding, such as cp1250")


def _frequency(text: str) -> str | float:
    """Read --freq: a number is a step between numbered times, and text is a period."""
    try:
        return float(text) if "." in text else int(text)
    except ValueError:
        return text


def _positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


# The analysis


def _run(options: argparse.Namespace) -> None:
    """Fit the series, save any figure, and print the summaries."""
    check_int(options.steps, "steps")
    if options.plot:
        _check_plot(options.plot)
    data, preamble = _load_series(options)
    shared = {key: getattr(options, key) for key in ("freq", "local", "shrinkage")}
    if options.states:
        shared["states"] = [_typed_states(data[name], options.states) for name in data]
    sections: list[object] = [preamble]
    if data.shape[1] > 2:
        structure = options.structure or "factor"
        best = bdar_sm.MDARModel(data, structure=structure, **shared).fit()
    else:
        comparison = bdar_sm.compare_models(
            data, copula=options.copula or "frank", order=options.order, **shared
        )
        best = comparison.best("bic")
        sections.append(comparison.summary())
    forecast = best.forecast(options.steps, method="exact")
    # The figure comes first so that a reader who stops early, as head does, gets it.
    if options.plot:
        figure = forecast.plot()
        try:
            write_whole(options.plot, figure.savefig)
        except RuntimeError as error:  # a format such as pgf needs another program
            raise ValueError(f"--plot {options.plot}: {error}") from None
    sections += [best.summary(), forecast.summary()]
    _print_output("\n\n".join(map(str, sections)))


def _load_series(options: argparse.Namespace) -> tuple[pd.DataFrame, str]:
    """Return the ordinal series, and words that say how they were made."""
    quantiles = options.quantiles
    if options.file is None:
        data = bdar_sm.datasets.load_us_growth()
        names = [find_name(name, list(data)) for name in options.columns or data]
        if set(names) != set(data):
            raise ValueError(
                f"The built-in data have the columns {' and '.join(data)}."
            )
        data = data[names]
        source = "No file given: using the built-in US growth data"
        if not options.cuts:
            quantiles = quantiles or 3
    else:
        data = bdar_sm.read_series(
            options.file,
            options.columns or ANY_TWO,
            states=options.states or (),
            **{name: getattr(options, name) for name in _READING_OPTIONS},
        )
        source = f"Read {options.file}"
    *others, last = data.columns
    lines = [f"{source} ({', '.join(others)} and {last}, {len(data)} rows)."]
    if options.cuts or quantiles:
        data = bdar_sm.discretize(data, cuts=options.cuts, quantiles=quantiles)
        lines += [
            f"Cuts for {name}: {', '.join(f'{cut:.6g}' for cut in cuts)}"
            for name, cuts in data.attrs["cuts"].items()
        ]
    return data, "\n".join(lines)


def _typed_states(column: pd.Series, typed: list[str]) -> Sequence[object]:
    """Read the words of --states as booleans or numbers, if a column holds those."""
    if column.dtype.kind == "b":
        return [BOOLEANS.get(state.lower(), state) for state in typed]
    if column.dtype.kind not in "if":
        return typed
    numbers = []
    for state in typed:
        if not (readings := number_readings(state)):
            raise ValueError(
                f"Column {column.name!r} holds numbers, but --states has {state!r}. "
                "List the states as the file has them, with spaces between."
            )
        number = next(iter(readings.values()))
        numbers.append(int(number) if number.is_integer() else number)
    return numbers


def _check_plot(path: Path) -> None:
    """Refuse a figure that cannot be saved, before any time goes into the fit."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise ImportError("--plot needs matplotlib: pip install matplotlib") from None
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot {path}: end the name in .png, .pdf or .svg.")
    if not path.parent.is_dir():
        raise ValueError(f"--plot {path}: the folder {path.parent} does not exist.")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError(f"--plot {path}: cannot write there. Choose another name.")


# The output. Either stream may be closed or full.


def _error_text(error: Exception) -> str:
    """Word an error that Python raised, and that has no words of ours."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError) and not str(error):
        return "Not enough memory."
    return str(error)


def _print_notes(caught: list[warnings.WarningMessage]) -> None:
    """Print each distinct warning once."""
    # The summaries tell of bounds in words, and deprecations are for programmers.
    silent = (bdar_sm.BoundaryWarning, DeprecationWarning, PendingDeprecationWarning)
    notes = (str(one.message) for one in caught if not issubclass(one.category, silent))
    for note in dict.fromkeys(notes):
        _print_error(f"note: {_one_line(note)}")


def _one_line(text: str) -> str:
    return " ".join(line.strip() for line in text.splitlines())


def _require_output() -> None:
    """Refuse to work if the results would have nowhere to go."""
    if sys.stdout is None or sys.stdout.closed:
        raise OSError("Standard output is closed. Send it to a file or a terminal.")


def _print_output(text: str) -> None:
    """Print results to standard output, or raise an error that says why not."""
    _require_output()
    try:
        _write(text, sys.stdout)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OSError(
            f"Cannot write to standard output: {error.strerror or error}."
        ) from None


def _print_error(text: str) -> None:
    """Print a note or a failure to standard error, if that can be written to."""
    if sys.stderr is not None and not sys.stderr.closed:
        with contextlib.suppress(OSError):  # there is nowhere left to report this
            _write(text, sys.stderr)


def _write(text: str, stream: TextIO) -> None:
    """Print, with "?" for what the stream cannot encode, so tables stay aligned."""
    encoding = stream.encoding or "utf-8"
    try:
        print(
            text.encode(encoding, "replace").decode(encoding), file=stream, flush=True
        )
    except OSError:
        # Python flushes the stream again at exit, and would fail there with status 120.
        # So point it at the null device, which takes whatever is still buffered.
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
