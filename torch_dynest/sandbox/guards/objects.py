"""Scratch contents for the modules, objects and variables that a loss can reach.

A pass finds copies in them, and whatever it writes there (counters, caches, queues) stays its own.
"""

from __future__ import annotations

import copy
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import CellType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn
from torch.utils.hooks import RemovableHandle

from torch_dynest.sandbox import internals
from torch_dynest.sandbox.guards.streams import STREAM_TYPES, ClosedStream
from torch_dynest.sandbox.isolation import GENERATOR_TYPES, replaced

BUILT_IN = frozenset(vars(nn.Module()))
_TABLES = (
    *(internals.PARAMETERS, internals.BUFFERS, internals.UNSAVED_BUFFERS, internals.CHILDREN),
    *(internals.FORWARD_HOOKS, internals.FORWARD_PRE_HOOKS),
)
CONTAINERS = frozenset({list, dict, set, deque, OrderedDict, defaultdict, Counter})
ATOMS = frozenset({int, float, bool, str, bytes, type(None), torch.dtype, torch.device})
STATE = (torch.Tensor, np.ndarray, *GENERATOR_TYPES, *STREAM_TYPES)
_REMOVE = RemovableHandle.remove
_LARGEST_ARRAY = 2**16  # elements; a larger NumPy array holds data
WIDEST = 1024  # items; a longer container holds data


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
        if type(value) is np.ndarray and value.size <= _LARGEST_ARRAY:
            return value.copy()
        if issubclass(type(value), STREAM_TYPES):
            return ClosedStream()
        return copy.deepcopy(value) if isinstance(value, GENERATOR_TYPES) else value
    value = value.copy()
    if depth and isinstance(value, dict):
        for key, item in value.items():
            if type(item) not in ATOMS:
                value[key] = _detached(item, depth - 1)
    elif depth and type(value) is list and len(value) <= WIDEST:
        value = [_detached(item, depth - 1) for item in value]
    return value


@dataclass(frozen=True, eq=False)
class Variable:
    """A global or a class attribute. A closure's variables are cells."""

    owner: dict[str, Any] | type
    name: str


def value_of(variable: CellType | Variable) -> Any:
    if isinstance(variable, CellType):
        return variable.cell_contents
    owner = variable.owner
    return (owner if isinstance(owner, dict) else vars(owner))[variable.name]


def _assign(variable: CellType | Variable, value: Any) -> None:
    if isinstance(variable, CellType):
        variable.cell_contents = value
    elif isinstance(variable.owner, dict):
        variable.owner[variable.name] = value
    else:
        setattr(variable.owner, variable.name, value)


def _contents_of(holder: Any) -> Any:
    if isinstance(holder, (CellType, Variable)):
        return _detached(value_of(holder))
    return _detached(holder) if type(holder) in CONTAINERS else scratch_of(vars(holder))


def exchange(holder: Any, contents: Any) -> Any:
    """Put `contents` into the holder, and return what was there."""
    before: Any
    if isinstance(holder, nn.Module):
        before = vars(holder)
        object.__setattr__(holder, "__dict__", contents)
    elif isinstance(holder, (CellType, Variable)):
        before = value_of(holder)
        _assign(holder, contents)
    elif type(holder) in (list, deque, set):
        before = holder.copy()
        holder.clear()
        (holder.update if type(holder) is set else holder.extend)(contents)
    else:
        table = holder if type(holder) in CONTAINERS else vars(holder)
        before = table.copy()
        for key in before.keys() - contents.keys():
            del table[key]
        for key, value in contents.items():
            table[key] = value
    return before


class Surroundings(NamedTuple):
    """Holders of state beside a snapshot's modules.

    A container in `shared` is reached by several roads, so it must stay one object. With it stand
    the owners that have it as an attribute, and by which name. The `plain` ones hold nothing
    of the types in `STATE`, and are not guarded.
    """

    holders: list[Any]
    shared: list[tuple[Any, list[tuple[Any, str]]]]
    plain: list[Any]


class Scratch:
    """One pass's contents for each holder. They last until its backward passes."""

    def __init__(
        self, modules: list[tuple[nn.Module, dict[str, Any]]], others: Surroundings
    ) -> None:
        self._holders: list[Any] = [module for module, _ in modules] + others.holders
        self._contents: list[Any] = [own for _, own in modules]
        self._contents += map(_contents_of, others.holders)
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
            self._contents.append(_contents_of(member))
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
                if is_bare and _is_log(original, used):
                    self._contents[place] = holder.copy()
                else:
                    self._contents[place] = exchange(holder, original)


def _is_log(container: Any, used: Container[int]) -> bool:
    """Whether the loss only adds to it: its only state is detached tensors, none in use."""
    return not any(
        not isinstance(item, torch.Tensor) or id(item) in used or item.grad_fn is not None
        for item in found_within(container, STATE)
    )


def members(module: nn.Module) -> list[nn.Module]:
    """Nothing of a model under FSDP, whose own records would no longer fit it."""
    members = list(module.modules())
    return [] if any(hasattr(type(m), internals.FSDP_STATE) for m in members) else members


def items_of(container: Any) -> list[Any]:
    if len(container) > WIDEST:
        return []
    return list(container.values() if isinstance(container, dict) else container)


def found_within(value: Any, kinds: tuple[type, ...], depth: int = 4) -> Iterator[Any]:
    if issubclass(type(value), kinds):
        yield value
    elif depth and (type(value) in CONTAINERS or type(value) is tuple):
        for item in items_of(value):
            yield from found_within(item, kinds, depth - 1)
