"""Scratch contents for the modules, objects and variables that a loss can reach.

A pass finds copies in them, and whatever it writes there (counters, caches, queues) stays its own.
"""

from __future__ import annotations

import copy
from collections import OrderedDict
from collections.abc import Container, Iterator
from contextlib import contextmanager
from types import CellType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn
from torch.utils.hooks import RemovableHandle

from torch_dynest.sandbox import internals
from torch_dynest.sandbox.guards import arrays, streams
from torch_dynest.sandbox.guards.holders import (
    ATOMS,
    CONTAINERS,
    STATE,
    WIDEST,
    Variable,
    contents_of,
    exchange,
    found_within,
    is_tuple_of_state,
)
from torch_dynest.sandbox.isolation import GENERATOR_TYPES, replaced

BUILT_IN = frozenset(vars(nn.Module()))
_TABLES = (
    *(internals.PARAMETERS, internals.BUFFERS, internals.UNSAVED_BUFFERS, internals.CHILDREN),
    *(internals.FORWARD_HOOKS, internals.FORWARD_PRE_HOOKS),
)
_REMOVE = RemovableHandle.remove


def scratch_of(attributes: dict[str, Any]) -> dict[str, Any]:
    """An object's attributes, which a pass can append to or draw from without a trace."""
    scratch = attributes.copy()
    for name in attributes.keys() - BUILT_IN:
        if type(attributes[name]) not in ATOMS:
            scratch[name] = _detached(attributes[name])
    if internals.BACKWARD_HOOKS in scratch:
        for name in _TABLES:
            if type(scratch[name]) in CONTAINERS:  # TorchScript keeps its own elsewhere
                scratch[name] = scratch[name].copy()
        # Backward hooks watch or edit the user's gradients, and are no part of the loss.
        scratch[internals.BACKWARD_HOOKS] = OrderedDict()
        scratch[internals.BACKWARD_PRE_HOOKS] = OrderedDict()
    return scratch


def _detached(value: Any, depth: int = 2) -> Any:
    if type(value) not in CONTAINERS:
        if type(value) is np.ndarray:
            return arrays.stand_in(value)
        if issubclass(type(value), streams.STREAM_TYPES):
            return streams.stand_in(value)
        if is_tuple_of_state(value):
            return tuple(_detached(item, 0) for item in value)
        return copy.deepcopy(value) if isinstance(value, GENERATOR_TYPES) else value
    value = value.copy()
    if depth and isinstance(value, dict):
        for key, item in value.items():
            if type(item) not in ATOMS:
                value[key] = _detached(item, depth - 1)
    elif depth and type(value) is list and len(value) <= WIDEST:
        value = [_detached(item, depth - 1) for item in value]
    return value


def _scratch_for(holder: Any) -> Any:
    contents = contents_of(holder)
    if isinstance(holder, GENERATOR_TYPES):
        return contents
    is_record = not isinstance(holder, (CellType, Variable)) and type(holder) not in CONTAINERS
    return scratch_of(contents) if is_record else _detached(contents)


class Surroundings(NamedTuple):
    """Holders of state beside a snapshot's modules.

    A container in `shared` is reached by several roads, so it must stay one object. With it stand
    the owners that have it as an attribute, and by which name. The `plain` ones hold nothing
    of the types in `STATE`, and are only watched, as are the `arrays`.
    """

    holders: list[Any]
    shared: list[tuple[Any, list[tuple[Any, str]]]]
    plain: list[Any]
    arrays: list[np.ndarray]


class Scratch:
    """One pass's contents for each holder. They last until its backward passes."""

    def __init__(
        self, modules: list[tuple[nn.Module, dict[str, Any]]], others: Surroundings
    ) -> None:
        self._holders: list[Any] = [module for module, _ in modules] + others.holders
        self._contents: list[Any] = [own for _, own in modules]
        self._contents += map(_scratch_for, others.holders)
        self._known = {id(holder): place for place, holder in enumerate(self._holders)}
        self._shared = {id(container) for container, _ in others.shared}
        for container, owners in others.shared:
            for owner, name in owners:
                self._contents[self._known[id(owner)]][name] = container
        self._originals: list[Any] = []
        self._first_handle = RemovableHandle.next_id

    def adopt(self, module: nn.Module) -> bool:
        """Take in one more module while installed. False if that is not needed."""
        new = [m for m in members(module) if id(m) not in self._known]
        for member in new:
            self._known[id(member)] = len(self._holders)
            self._holders.append(member)
            self._contents.append(_scratch_for(member))
            self._originals.append(exchange(member, self._contents[-1]))
        return bool(new)

    def _remove_hook(self, handle: RemovableHandle) -> None:
        """An older handle points at the live table of hooks, so its id is looked for in ours."""
        if handle.id >= self._first_handle:
            return _REMOVE(handle)
        for holder in self._holders:
            if isinstance(holder, nn.Module):
                for table in (internals.FORWARD_HOOKS, internals.FORWARD_PRE_HOOKS):
                    vars(holder)[table].pop(handle.id, None)

    @contextmanager
    def installed(self, used: Container[int]) -> Iterator[None]:
        """`used` will hold the ids of the older tensors that the pass has used."""
        originals = self._originals
        try:
            for holder, contents in zip(self._holders, self._contents, strict=True):
                originals.append(exchange(holder, contents))
            with replaced(RemovableHandle, remove=lambda handle: self._remove_hook(handle)):
                yield
        finally:
            while originals:
                place, original = len(originals) - 1, originals.pop()
                holder = self._holders[place]
                is_bare = type(holder) in (list, dict) and id(holder) not in self._shared
                if is_bare and _is_log(original, holder, used):
                    self._contents[place] = holder.copy()
                else:
                    self._contents[place] = exchange(holder, original)


def _is_log(before: Any, after: Any, used: Container[int]) -> bool:
    """Whether the loss has only added to a container of detached tensors that it does not use."""
    old, new = (list(found_within(container, STATE)) for container in (before, after))
    is_extended = len(before) < WIDEST and list(map(id, old)) == list(map(id, new[: len(old)]))
    return is_extended and all(
        isinstance(item, torch.Tensor) and id(item) not in used and item.grad_fn is None
        for item in old
    )


def members(module: nn.Module) -> list[nn.Module]:
    """Nothing of a model under FSDP, whose own records would no longer fit it."""
    members = list(module.modules())
    return [] if any(hasattr(type(m), internals.FSDP_STATE) for m in members) else members
