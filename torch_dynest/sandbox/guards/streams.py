"""Iterators, which cannot be rewound. A pass draws from a copy, or must not draw at all."""

from __future__ import annotations

import copy
import itertools
from ast import literal_eval
from collections.abc import Iterator
from contextlib import suppress
from types import GeneratorType
from typing import Any, NoReturn

import numpy as np
from torch.utils.data import dataloader

from torch_dynest.errors import CurvatureError

# These hold only a place in a sequence, so a copy is cheap. A tensor's iterator is a tuple's.
_SEQUENCES: tuple[Any, ...] = ([], (), range(0), np.empty(0))
_PLACES = frozenset(type(way(sequence)) for sequence in _SEQUENCES for way in (iter, reversed))
_OTHERS = [
    kind
    for module in (itertools, dataloader)
    for kind in vars(module).values()
    if getattr(kind, "__module__", "") == module.__name__ and hasattr(kind, "__next__")
]
STREAM_TYPES: tuple[type, ...] = (*_PLACES, GeneratorType, enumerate, filter, map, zip, *_OTHERS)


def stand_in(stream: Any) -> Iterator[Any]:
    """What a pass finds in a stream's place."""
    if type(stream) is itertools.count:  # from Python 3.14, only its text shows its state
        with suppress(ValueError):
            return itertools.count(*literal_eval(f"[{repr(stream)[len('count(') : -1]}]"))
    return copy.copy(stream) if type(stream) in _PLACES else _Closed()


class _Closed:
    def __iter__(self) -> _Closed:
        return self

    def __next__(self) -> NoReturn:
        raise CurvatureError(
            "The loss draws from an iterator, and a reading would take those items from training. "
            "Give the monitor a loss that finds all its data in the batch."
        )
