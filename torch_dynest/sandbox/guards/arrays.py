"""NumPy arrays, whose writes no guard can see. A pass gets copies of those that it may write to."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate
from weakref import WeakValueDictionary

import numpy as np

_SMALL = 2**16  # elements; a larger array mostly holds data
_WATCHED = 2**26  # bytes
_written: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()


def stand_in(array: np.ndarray) -> np.ndarray:
    if array.size <= _SMALL:
        return array.copy()
    return note_written(array.copy()) if id(array) in _written else array


def note_written(array: np.ndarray) -> np.ndarray:
    """A table with a row for each example is large, and is state all the same."""
    _written[id(array)] = array
    return array


def worth_watching(arrays: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Those that a pass gets as they are, as far as there is room to compare them with copies."""
    shared = [a for a in arrays if a.size > _SMALL and a.flags.writeable and id(a) not in _written]
    shared.sort(key=lambda array: array.nbytes)
    totals = accumulate(array.nbytes for array in shared)
    return [array for array, total in zip(shared, totals, strict=True) if total <= _WATCHED]
