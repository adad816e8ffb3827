"""The ``bdar-sm`` command."""

from __future__ import annotations

import argparse
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from bdar_sm import __version__
from bdar_sm.cli import streams
from bdar_sm.core.arguments import check_int
from bdar_sm.core.files import write_whole
from bdar_sm.core.messages import for_command
from bdar_sm.distributions.copulas.correlation import GAUSSIAN, STRUCTURES
from bdar_sm.distributions.registry import COPULAS
from bdar_sm.io.codes import find_name, spelled
from bdar_sm.io.reading import ANY_TWO

if TYPE_CHECKING:
    import pandas as pd

# What a shell reports for a process that SIGINT or SIGPIPE ended.
_INTERRUPTED, _PIPE_CLOSED = 130, 141
# The options that go to `read_series`.
_READING = (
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
        options = _parse(argv)
        streams.require_output()
        with warnings.catch_warnings(record=True) as caught, for_command():
            warnings.simplefilter("always")
            _run(options)
        _print_notes(caught)
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        streams.tell("bdar-sm: interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        return _PIPE_CLOSED
    except (ValueError, TypeError, MemoryError, ImportError, OSError) as error:
        streams.tell(f"bdar-sm: {_one_line(_explain(error))}")
        return 1
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        streams.tell(f"{self.prog}: {message}. See {self.prog} --help.")
        self.exit(2)

    def _print_message(self, message: str, file: Any = None) -> None:
        # argparse would hide a failure to print the help or the version.
        streams.show(message.removesuffix("\n"))


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="bdar-sm",
        usage="%(prog)s [FILE] [options]",
        description="Fit the five BDAR models to two ordinal series, compare them "
        "and forecast with the best by BIC. For three or more series, fit the MDAR "
        "model and forecast with it.",
    )
    add, add_coding = (
        parser.add_argument,
        parser.add_mutually_exclusive_group().add_argument,
    )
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
        type=_count,
        metavar="N",
        help="cut each series into N equally frequent states",
    )
    add_coding(
        "--states",
        nargs="+",
        type=spelled,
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
        type=_count,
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
        type=_count,
        metavar="H",
        help="periods to forecast (default: 8)",
    )
    add("--plot", type=Path, metavar="FILE", help="save a figure of the forecast")
    add("--version", action="version", version=f"%(prog)s {__version__}")
    _add_reading(parser.add_argument_group("reading the file").add_argument)
    options = parser.parse_args(argv)
    _check_columns(parser, options)
    for name in ("states", *_READING) if options.file is None else ():
        if getattr(options, name) is not None:
            parser.error(f"--{name.replace('_', '-')} needs a FILE, written before it")
    return options


def _check_columns(parser: _Parser, options: argparse.Namespace) -> None:
    """Refuse the options that do not go with the number of series."""
    columns = options.columns or []
    if options.file is None and len(columns) > 2:  # the file follows the columns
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


def _add_reading(add: Callable[..., Any]) -> None:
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
    add("--table", type=_count, metavar="N", help="one of several tables in the file")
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
    try:
        return float(text) if "." in text else int(text)
    except ValueError:
        return text


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _run(options: argparse.Namespace) -> None:
    from bdar_sm import MDARModel, compare_models

    check_int(options.steps, "steps")
    if options.plot:
        _check_plot(options.plot)
    data, preamble = _load(options)
    states = options.states and [_states(data[name], options.states) for name in data]
    shared = {key: getattr(options, key) for key in ("freq", "local", "shrinkage")}
    parts: list[Any] = [preamble]
    if data.shape[1] > 2:
        structure = options.structure or "factor"
        best = MDARModel(data, states=states, structure=structure, **shared).fit()
    else:
        copula = options.copula or "frank"
        comparison = compare_models(
            data, states=states, copula=copula, order=options.order, **shared
        )
        best = comparison.best("bic")
        parts.append(comparison.summary())
    forecast = best.forecast(options.steps, method="exact")
    # The figure comes first so that a reader who stops early, as head does, gets it.
    if options.plot:
        figure = forecast.plot()
        try:
            write_whole(options.plot, figure.savefig)
        except RuntimeError as error:  # a format such as pgf needs another program
            raise ValueError(f"--plot {options.plot}: {error}") from None
    parts += [best.summary(), forecast.summary()]
    streams.show("\n\n".join(map(str, parts)))


def _load(options: argparse.Namespace) -> tuple[pd.DataFrame, str]:
    """Return the ordinal series, and words that say how they were made."""
    from bdar_sm import datasets, discretize, read_series

    quantiles = options.quantiles
    if options.file is None:
        data = datasets.load_us_growth()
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
        data = read_series(
            options.file,
            options.columns or ANY_TWO,
            states=options.states or (),
            **{name: getattr(options, name) for name in _READING},
        )
        source = f"Read {options.file}"
    *others, last = data.columns
    lines = [f"{source} ({', '.join(others)} and {last}, {len(data)} rows)."]
    if options.cuts or quantiles:
        data = discretize(data, cuts=options.cuts, quantiles=quantiles)
        lines += [
            f"Cuts for {name}: {', '.join(f'{cut:.6g}' for cut in cuts)}"
            for name, cuts in data.attrs["cuts"].items()
        ]
    return data, "\n".join(lines)


def _states(column: pd.Series, typed: list[str]) -> list[Any]:
    """Give the typed states the type of a column's values."""
    from bdar_sm.io.cells import readings

    if column.dtype.kind == "b":
        return [{"true": True, "false": False}.get(s.lower(), s) for s in typed]
    if column.dtype.kind not in "if":
        return typed
    numbers = []
    for state in typed:
        if not (found := readings(state)):
            raise ValueError(
                f"Column {column.name!r} holds numbers, but --states has {state!r}. "
                "List the states as the file has them, with spaces between."
            )
        number = next(iter(found.values()))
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


def _explain(error: Exception) -> str:
    """Word an error that Python raised, and that has no words of ours."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError) and not str(error):
        return "Not enough memory."
    return str(error)


def _print_notes(caught: list[warnings.WarningMessage]) -> None:
    from bdar_sm import BoundaryWarning

    # The summaries tell of bounds in words, and deprecations are for programmers.
    silent = (BoundaryWarning, DeprecationWarning, PendingDeprecationWarning)
    notes = (str(w.message) for w in caught if not issubclass(w.category, silent))
    for note in dict.fromkeys(notes):
        streams.tell(f"note: {_one_line(note)}")


def _one_line(text: str) -> str:
    return " ".join(line.strip() for line in text.splitlines())
