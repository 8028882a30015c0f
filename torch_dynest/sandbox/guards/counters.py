"""Tells state that a loss depends on from logs that it only writes, where neither holds a tensor.

A step counter in a closure, or a queue that is still empty, looks like a list of metrics. A second
call tells them apart: only state changes the loss.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import chain
from types import CellType
from typing import Any, TypeVar

import torch

from torch_dynest.sandbox.guards.objects import (
    CONTAINERS,
    Surroundings,
    Variable,
    exchange,
    value_of,
)

T = TypeVar("T")


class Counters:
    """The variables, containers and objects that have turned out to be one loss's state."""

    def __init__(self) -> None:
        self._holders: list[Any] = []

    def among(self, others: Surroundings) -> Surroundings:
        """With these guarded too."""
        shared = others.shared + [(holder, []) for holder in self._holders]
        return Surroundings(others.holders + self._holders, shared, others.plain)

    def watch(
        self, run: Callable[[], T], loss_of: Callable[[T], torch.Tensor], plain: Sequence[Any]
    ) -> T:
        """`run()`, which leaves of its writes to the `plain` holders only those to logs."""
        saved = [(holder, _contents(holder)) for holder in plain]
        result = run()
        if not any(_has_changed(*pair) for pair in saved):
            return result
        first = loss_of(result).detach()
        del result  # one graph at a time
        result = run()
        if first.isclose(loss_of(result).detach(), rtol=0, atol=0, equal_nan=True):
            return result
        del result
        for holder, before in saved:
            if _has_changed(holder, before):
                exchange(holder, before)
                self._holders.append(holder)
        return run()


def _contents(holder: Any) -> Any:
    if isinstance(holder, (CellType, Variable)):
        return value_of(holder)
    return (holder if type(holder) in CONTAINERS else vars(holder)).copy()


def _has_changed(holder: Any, before: Any) -> bool:
    now = _contents(holder)
    if isinstance(holder, (CellType, Variable)):
        return now is not before
    return _identities(now) != _identities(before)


def _identities(container: Any) -> list[int]:
    return list(map(id, chain(*container.items()) if isinstance(container, dict) else container))
