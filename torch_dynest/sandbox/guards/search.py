"""Finds the modules, objects and variables with state that a loss can reach."""

from __future__ import annotations

import gc
import random
from collections import deque
from collections.abc import Hashable, Iterable
from functools import lru_cache, partial
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import nn

from torch_dynest.sandbox import internals
from torch_dynest.sandbox.guards.holders import (
    ATOMS,
    CONTAINERS,
    LONGEST_WATCHED,
    STATE,
    WIDEST,
    Variable,
    contents_of,
    found_within,
    is_tuple_of_state,
    items_of,
)
from torch_dynest.sandbox.guards.objects import BUILT_IN, Surroundings, members
from torch_dynest.sandbox.guards.ownership import (
    STEPPED,
    is_global_generator,
    is_installed,
    is_record,
    slots_of,
)
from torch_dynest.sandbox.isolation import GENERATOR_TYPES

_DEPTH = 5  # how many references away from the loss or a module something is still found
_CALLERS = (MethodType, BuiltinMethodType, staticmethod, classmethod, property)
_UNBOUND = object()


def surroundings(function: Any, modules: Iterable[nn.Module]) -> Surroundings:
    """What else holds state that the loss or these modules can reach, as far as it can be seen."""
    search = _Search(modules)
    search.visit(function, _DEPTH)
    for module in search.modules:  # it grows
        search.visit_module(module)
    shared = [
        (container, owners)
        for container, owners in search.owners.values()
        if len(owners) + (id(container) in search.bare) > 1
    ]
    holders = {id(holder): holder for holder in (*search.found, *(pair[0] for pair in shared))}
    return Surroundings(list(holders.values()), shared, search.plain, search.arrays)


class _Search:
    """A walk over references.

    Attributes:
        owners: By its id, each container that is an attribute, and whose it is by which name.
        found, plain: The holders with tensors or other state in them, and those without.
        bare: The ids of the containers that are reached in another way.
    """

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        self.modules = list(modules)
        self.found: list[Any] = []
        self.plain: list[Any] = []
        self.arrays: list[np.ndarray] = []
        self.owners: dict[int, tuple[Any, list[tuple[Any, str]]]] = {}
        self.bare: set[int] = set()
        self._seen: set[Hashable] = set(map(id, self.modules))

    def visit_module(self, module: nn.Module) -> None:
        self._visit_attributes(module, _DEPTH - 2)
        for table in (internals.FORWARD_HOOKS, internals.FORWARD_PRE_HOOKS):
            for hook in vars(module)[table].values():
                self.visit(hook, _DEPTH - 2)

    def visit(self, value: Any, depth: int, owned: bool = False) -> None:
        """What is `owned` is part of the state of a holder that has been found."""
        kind = type(value)
        if kind in CONTAINERS and not owned:
            self.bare.add(id(value))
        if kind in ATOMS or depth < 0 or not self._is_new(id(value)):
            return
        inner: Iterable[Any] = ()
        if issubclass(kind, nn.Module):
            new = [m for m in members(value) if m is value or id(m) not in self._seen]
            self._seen.update(map(id, new))
            self.modules += new
            self.found += new
        elif kind is FunctionType:
            self._visit_function(value, depth)
        elif issubclass(kind, type):
            self._visit_class(value, depth)
        elif kind in _CALLERS:
            inner = gc.get_referents(value)
        elif kind is partial:
            inner = value.func, *value.args
            self.visit(value.keywords or None, depth)
        elif kind in CONTAINERS:
            self._visit_container(value, depth, owned)
        elif issubclass(kind, tuple):
            inner = items_of(value)
        elif kind is np.ndarray:
            self.arrays.append(value)
        elif issubclass(kind, GENERATOR_TYPES):
            if not owned and kind is not random.SystemRandom and not is_global_generator(value):
                self.found.append(value)
        elif is_record(value):
            self._visit_record(value, depth - 1, owned)
        for item in inner:
            self.visit(item, depth - 1)

    def _is_new(self, key: Hashable) -> bool:
        is_new = key not in self._seen
        self._seen.add(key)
        return is_new

    def _visit_container(self, container: Any, depth: int, owned: bool) -> None:
        kind = type(container)
        if not owned and kind is not set and (kind is deque or _holds_state(container)):
            self.found.append(container)
        elif not owned and len(container) <= LONGEST_WATCHED:
            self.plain.append(container)
        for item in items_of(container):
            self.visit(item, depth - 1, owned)

    def _visit_record(self, record: Any, depth: int, owned: bool) -> None:
        kind: Any = type(record)
        for name in slots_of(kind):
            self._visit_variable(Variable(record, name, is_slot=True), depth + 1)
        if issubclass(kind, dict) and dict.__len__(record) <= WIDEST:
            for key in list(dict.keys(record)):
                self._visit_variable(Variable(record, key), depth + 1)
        if kind.__dictoffset__:
            if owned or issubclass(kind, STEPPED) or _holds_state(dict.copy(vars(record))):
                self.found.append(record)
                return self._visit_attributes(record, depth)
            self.plain.append(record)
            for value in list(vars(record).values()):
                self.visit(value, depth)
        self._visit_class(kind, depth)

    def _visit_attributes(self, owner: Any, depth: int) -> None:
        for name, value in list(vars(owner).items()):
            if type(value) in ATOMS or name in BUILT_IN:
                continue
            if type(value) in CONTAINERS:
                self.owners.setdefault(id(value), (value, []))[1].append((owner, name))
            self.visit(value, depth, isinstance(owner, nn.Module) or type(value) in CONTAINERS)
        self._visit_class(type(owner), depth)

    def _visit_class(self, kind: type, depth: int) -> None:
        for ancestor in () if ("class", id(kind)) in self._seen else kind.__mro__:
            if self._is_new(("class", id(ancestor))) and not is_installed(ancestor.__module__):
                for name, value in list(vars(ancestor).items()):
                    if type(value) is FunctionType:
                        self.visit(value, depth)
                    elif not name.startswith("__"):
                        self._visit_variable(Variable(ancestor, name), depth + 1)

    def _visit_function(self, function: Any, depth: int) -> None:
        for cell in function.__closure__ or ():
            self._visit_variable(cell, depth)
        if not is_installed(function.__module__):
            cells = [_value_of(cell) for cell in function.__closure__ or ()]
            for variable in _named(_names(function.__code__), function.__globals__, cells):
                self._visit_variable(variable, depth)
            self.visit(vars(function), depth)
        self.visit(function.__kwdefaults__, depth)
        if is_tuple_of_state(function.__defaults__):
            self.found.append(Variable(function, "__defaults__", is_slot=True))
        for default in function.__defaults__ or ():
            self.visit(default, depth - 1)

    def _visit_variable(self, variable: Any, depth: int) -> None:
        if (value := _value_of(variable)) is _UNBOUND:
            return
        key = (id(variable.owner), variable.name) if type(variable) is Variable else id(variable)
        is_state = issubclass(type(value), STATE)
        if self._is_new(key):
            (self.found if is_state or is_tuple_of_state(value) else self.plain).append(variable)
        if not is_state or type(value) is np.ndarray:
            self.visit(value, depth - 1)


def _value_of(variable: Any) -> Any:
    try:
        return contents_of(variable)
    except (ValueError, AttributeError):  # a cell or a slot that is not bound yet
        return _UNBOUND


def _named(names: frozenset[str], namespace: dict[str, Any], at_hand: list[Any]) -> list[Variable]:
    """The globals of those names, also in the user's Python modules that they lead to."""
    found = [Variable(namespace, name) for name in sorted(names) if name in namespace]
    values, seen = [*at_hand, *map(contents_of, found)], {id(namespace)}
    for value in values:  # it grows
        if type(value) is ModuleType and id(inner := vars(value)) not in seen:
            seen.add(id(inner))
            if not is_installed(inner.get("__name__")):
                found += (new := [Variable(inner, name) for name in sorted(names) if name in inner])
                values += map(contents_of, new)
    return found


@lru_cache(maxsize=4096)
def _names(code: CodeType) -> frozenset[str]:
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return frozenset(code.co_names).union(*inner)


def _holds_state(container: Any) -> bool:
    return next(found_within(container, STATE), None) is not None
