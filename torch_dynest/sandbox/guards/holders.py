"""What can hold a loss's state, and how to put other contents into each kind, in place."""

from __future__ import annotations

import random
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from types import CellType
from typing import Any

import numpy as np
import torch
from torch import nn

from torch_dynest.sandbox.guards.streams import STREAM_TYPES
from torch_dynest.sandbox.isolation import GENERATOR_TYPES

CONTAINERS = frozenset({list, dict, set, deque, OrderedDict, defaultdict, Counter})
ATOMS = frozenset({int, float, bool, str, bytes, type(None), torch.dtype, torch.device})
STATE = (torch.Tensor, np.ndarray, *GENERATOR_TYPES, *STREAM_TYPES)
_UNSEEN = frozenset({np.ndarray, *STREAM_TYPES})  # state that only a stand-in protects
WIDEST = 1024  # items; a longer container holds data, or is a queue
_LONGEST_QUEUE = 2**17
LONGEST_WATCHED = 2**21  # items


@dataclass(frozen=True, eq=False)
class Variable:
    """A key of a dictionary such as the globals, a class's attribute, or an object's slot.

    A closure's variables are cells.
    """

    owner: Any
    name: Any
    is_slot: bool = False


def contents_of(holder: Any) -> Any:
    """What `exchange` could put back. What lies within is not copied."""
    if isinstance(holder, CellType):
        return holder.cell_contents
    if isinstance(holder, Variable):
        owner, name = holder.owner, holder.name
        if holder.is_slot:
            return object.__getattribute__(owner, name)
        return dict.__getitem__(owner, name) if isinstance(owner, dict) else vars(owner)[name]
    if isinstance(holder, np.random.Generator):
        return holder.bit_generator.state
    if isinstance(holder, random.Random):
        return holder.getstate()
    if isinstance(holder, torch.Generator | np.random.RandomState):
        return holder.get_state()
    is_own_table = type(holder) in CONTAINERS or type(holder) is np.ndarray
    return (holder if is_own_table else vars(holder)).copy()


def exchange(holder: Any, contents: Any) -> Any:
    """Put `contents` into the holder, and return what was there."""
    if isinstance(holder, nn.Module):
        before = vars(holder)
        object.__setattr__(holder, "__dict__", contents)
        return before
    before = contents_of(holder)
    if isinstance(holder, CellType):
        holder.cell_contents = contents
    elif isinstance(holder, Variable):
        _assign(holder, contents)
    elif isinstance(holder, np.random.Generator):
        holder.bit_generator.state = contents
    elif isinstance(holder, random.Random):
        holder.setstate(contents)
    elif isinstance(holder, torch.Generator | np.random.RandomState):
        holder.set_state(contents)
    elif type(holder) in (list, np.ndarray):
        holder[:] = contents
    elif type(holder) in (deque, set):
        holder.clear()
        (holder.update if type(holder) is set else holder.extend)(contents)
    else:
        table = holder if type(holder) in CONTAINERS else vars(holder)
        for key in before.keys() - contents.keys():
            del table[key]
        for key, value in contents.items():
            table[key] = value
    return before


def _assign(variable: Variable, value: Any) -> None:
    """Past any `__setattr__` or `__setitem__` of the user's."""
    kind: Any = object if variable.is_slot else type
    is_key = isinstance(variable.owner, dict) and not variable.is_slot
    (dict.__setitem__ if is_key else kind.__setattr__)(variable.owner, variable.name, value)


def items_of(container: Any) -> list[Any]:
    """Of a long container only the newest, if it could be a queue."""
    items = container.values() if isinstance(container, dict) else container
    if len(container) <= WIDEST:
        return list(items)
    is_queue = type(container) in (list, deque) and len(container) <= _LONGEST_QUEUE
    return list(islice(reversed(items), 1)) if is_queue else []


def is_tuple_of_state(value: Any) -> bool:
    is_short = type(value) is tuple and len(value) <= WIDEST
    return is_short and not _UNSEEN.isdisjoint(map(type, value))


def found_within(value: Any, kinds: tuple[type, ...], depth: int = 4) -> Iterator[Any]:
    if issubclass(type(value), kinds):
        yield value
    elif depth and (type(value) in CONTAINERS or type(value) is tuple):
        for item in items_of(value):
            yield from found_within(item, kinds, depth - 1)
