"""Iterators over data, which can be neither copied nor rewound. A pass must not draw from one."""

from __future__ import annotations

import itertools
from types import GeneratorType
from typing import NoReturn

from torch.utils.data import dataloader

from torch_dynest.errors import CurvatureError

_OF_LOADERS = [
    kind
    for kind in vars(dataloader).values()
    if getattr(kind, "__module__", "") == dataloader.__name__ and hasattr(kind, "__next__")
]
STREAM_TYPES = (
    *(GeneratorType, enumerate, filter, map, zip),
    *(itertools.chain, itertools.cycle, itertools.islice),
    *_OF_LOADERS,
)


class ClosedStream:
    """What a pass finds in a stream's place."""

    def __iter__(self) -> ClosedStream:
        return self

    def __next__(self) -> NoReturn:
        raise CurvatureError(
            "The loss draws from an iterator, and a reading would take those items from training. "
            "Give the monitor a loss that finds all its data in the batch."
        )
