"""Tells state that a loss depends on from logs that it only writes.

A step counter in a closure, or a queue that is not read yet, looks like a list of metrics. Only
state changes the loss: at the next call, or once the queue is long.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import chain
from types import CellType
from typing import Any, TypeVar

import numpy as np
import torch

from torch_dynest.sandbox.guards import arrays
from torch_dynest.sandbox.guards.holders import (
    WIDEST,
    Variable,
    contents_of,
    exchange,
    found_within,
)
from torch_dynest.sandbox.guards.objects import Surroundings

T = TypeVar("T")
Saved = Sequence[tuple[Any, Any]]  # holders, each with its contents at some time

_FULL = 2**24  # elements in the tensors of a queue that is filled on trial


class Counters:
    """The variables, containers and objects that have turned out to be one loss's state."""

    def __init__(self) -> None:
        self._holders: list[Any] = []

    def among(self, others: Surroundings) -> Surroundings:
        """With these guarded too."""
        shared = others.shared + [(holder, []) for holder in self._holders]
        holders = {id(holder): holder for holder in others.holders + self._holders}
        return others._replace(holders=list(holders.values()), shared=shared)

    def watch(
        self, run: Callable[[], T], loss_of: Callable[[T], torch.Tensor], others: Surroundings
    ) -> T:
        """`run()`, which leaves of its writes to the `others` only those to logs."""
        lists = [holder for holder in others.holders if type(holder) is list]
        watched = [*others.plain, *lists, *arrays.worth_watching(others.arrays)]
        saved = [(holder, contents_of(holder)) for holder in watched]
        result = run()
        if not any(_has_changed(*pair) for pair in saved):
            return result
        first = loss_of(result).detach()
        del result  # one graph at a time

        def is_same(result: T) -> bool:
            return bool(first.isclose(loss_of(result).detach(), rtol=0, atol=0, equal_nan=True))

        if _holds_with_long_queues(lambda: is_same(run()), saved):
            if is_same(result := run()):
                return result
            del result
        for holder, before in saved:
            if _has_changed(holder, before):
                exchange(holder, before)
                if type(holder) is np.ndarray:
                    arrays.note_written(holder)
                else:
                    self._holders.append(holder)
        return run()


def _holds_with_long_queues(claim: Callable[[], bool], saved: Saved) -> bool:
    """Each list that has gained tensors gains them many times more, for the length of the test."""
    gains = [(holder, holder[len(before) :]) for holder, before in saved if type(holder) is list]
    sizes = [sum(t.numel() for t in found_within(gain, (torch.Tensor,))) for _, gain in gains]
    if not any(sizes):
        return True
    present = [(holder, contents_of(holder)) for holder, _ in saved]
    try:
        for (holder, gain), size in zip(gains, sizes, strict=True):
            holder.extend(gain * min(WIDEST, _FULL // size) if size else ())
        return claim()
    except Exception:  # which shows that the loss reads one
        return False
    finally:
        for holder, contents in present:
            if _has_changed(holder, contents):
                exchange(holder, contents)


def _has_changed(holder: Any, before: Any) -> bool:
    if type(holder) is np.ndarray:
        return holder.tobytes() != before.tobytes()  # NaN equals itself here
    now = contents_of(holder)
    if isinstance(holder, (CellType, Variable)):
        return now is not before
    return _identities(now) != _identities(before)


def _identities(container: Any) -> list[int]:
    return list(map(id, chain(*container.items()) if isinstance(container, dict) else container))
