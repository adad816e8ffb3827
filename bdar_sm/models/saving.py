"""The results' members that save, copy and slim them."""

from __future__ import annotations

import copy
import os
import pickle
from abc import abstractmethod
from typing import Any, Self

import numpy as np
from statsmodels.iolib.openfile import get_file_obj

from bdar_sm.core.files import write_whole
from bdar_sm.data.types import FileLike
from bdar_sm.fitting.fit import Fit
from bdar_sm.inference.wald import Wald
from bdar_sm.models.serialization import container


class Saving:
    """The members of results that save and copy them."""

    _fit: Fit

    @abstractmethod
    def _with_fit(self, fit: Fit) -> Self:
        """Return results of the same class for another fit."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = self._with_fit(copy.deepcopy(self._fit, memo))
        added = {k: v for k, v in vars(self).items() if k not in vars(twin)}
        twin.__dict__.update(copy.deepcopy(added, memo))
        return twin

    def _without_data(self) -> Self:
        Wald.of(self._fit).store_profiles()
        return self._with_fit(self._fit.without_data())

    @classmethod
    def load(cls, fname: FileLike) -> Any:
        """Open results that `save` wrote, as ``bdar_sm.load`` does."""
        return container.read(fname)

    def remove_data(self) -> None:
        """Drop the data, and keep what summaries, tests and forecasts need."""
        lean = self._without_data()
        self.__dict__.clear()
        self.__dict__.update(vars(lean))

    def save(self, fname: FileLike, remove_data: bool = False) -> None:
        """Save the results in a form that later releases can open.

        Results that would not open as they are give an error, and an existing file
        then stays as it was.

        Parameters
        ----------
        fname : path or file
        remove_data : bool, default False
            Leave the data out of the file. These results keep theirs.
        """
        saved = self._without_data() if remove_data else self
        content = pickle.dumps(saved, protocol=4)
        _check_opens(content, saved._fit)
        if isinstance(fname, str | os.PathLike):
            write_whole(fname, lambda draft: _write(draft, content))
        else:
            _write(fname, content)


def _labels(fit: Fit) -> list[Any]:
    """Return the labels that tell whether a fit came back from a file as it was."""
    timeline = fit.spec.sample.timeline
    ends = timeline.index(timeline.offsets[1:][:100] - 1)
    ahead = timeline.future(np.ones(len(timeline.last_spells), dtype=int))[:100]
    return [fit.spec.layout.names, *map(str, ends), *map(str, ahead)]


def _check_opens(content: bytes, fit: Fit) -> None:
    """Refuse to save results that would not open, or would open with other labels."""
    try:
        found = _labels(pickle.loads(content)._fit)
    except Exception as error:
        problem = str(error).rstrip(".")
    else:
        differing = [(a, b) for a, b in zip(_labels(fit), found, strict=True) if a != b]
        if not differing:
            return
        problem = "{} would come back as {}".format(*differing[0])
    raise ValueError(
        f"The results cannot be saved so that they open again: {problem}. Give the "
        "data plain labels, and times with one of pandas' own frequencies and a "
        "named zone."
    )


def _write(target: FileLike, content: bytes) -> None:
    with get_file_obj(target, "wb") as file:
        file.write(content)
