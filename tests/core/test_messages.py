"""Muting warnings in one thread, without touching those of any other."""

import ast
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import bdar_sm
from bdar_sm.core.messages import silenced, warn

# pytest makes every warning an error, so a warning that is not muted raises.


def raises_warning():
    try:
        warnings.warn("heard", UserWarning, stacklevel=1)
    except UserWarning:
        return True
    return False


def test_silenced_mutes_until_the_outermost_block_ends():
    before = list(warnings.filters)
    with silenced():
        with silenced():
            warn("ours", UserWarning)
        assert not raises_warning()
    assert raises_warning()
    assert warnings.filters == before


def test_silenced_ends_with_an_error_too():
    before = list(warnings.filters)
    with pytest.raises(KeyError), silenced():
        raise KeyError
    assert warnings.filters == before
    with pytest.raises(UserWarning, match="ours"):
        warn("ours", UserWarning)


def test_other_threads_still_warn():
    with ThreadPoolExecutor(1) as pool, silenced():
        assert pool.submit(raises_warning).result()
        with pytest.raises(UserWarning, match="ours"):
            pool.submit(warn, "ours", UserWarning).result()


def test_threads_may_leave_in_the_order_that_they_came():
    before = list(warnings.filters)
    entered, other_left = threading.Event(), threading.Event()

    def second():
        with silenced():
            entered.set()
            other_left.wait()
            return raises_warning()

    with ThreadPoolExecutor(1) as pool:
        with silenced():
            heard = pool.submit(second)
            entered.wait()
        other_left.set()
        assert not heard.result()
    assert warnings.filters == before


def test_an_overlapping_catch_warnings_keeps_no_filter():
    before = list(warnings.filters)
    other = warnings.catch_warnings()
    with silenced():
        other.__enter__()
    assert warnings.filters == before
    other.__exit__(None, None, None)
    assert warnings.filters == before


def test_a_copy_of_the_filter_mutes_nothing_afterwards():
    with silenced():
        copied = list(warnings.filters)
    with warnings.catch_warnings():
        warnings.filters[:] = copied
        assert raises_warning()


def test_only_the_command_changes_the_warning_filters():
    root = Path(bdar_sm.__file__).parent
    changes = {"catch_warnings", "simplefilter", "filterwarnings", "resetwarnings"}
    found = {
        path.relative_to(root).as_posix()
        for path in root.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if getattr(node, "attr", getattr(node, "name", None)) in changes
    }
    assert found == {"cli/main.py"}
