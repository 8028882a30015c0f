"""Finds the modules, objects and variables with state that a loss can reach."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Iterable
from enum import Enum
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import torch
from torch import nn

from torch_dynest.sandbox import internals
from torch_dynest.sandbox.guards.objects import (
    ATOMS,
    BUILT_IN,
    CONTAINERS,
    STATE,
    WIDEST,
    Surroundings,
    Variable,
    found_within,
    items_of,
    members,
    value_of,
)

# Their objects are the process's, the trainer's or ours.
_INFRASTRUCTURE = {
    *("torch", "torch_dynest", "numpy", "transformers", "lightning", "pytorch_lightning"),
    *sys.stdlib_module_names,
}
_CONCURRENCY = ("threading", "_thread", "queue", "_queue", "concurrent", "multiprocessing")
_DEPTH = 5  # how many references away from the loss or a module something is still found
_NO_RECORDS = (type, ModuleType, Enum, torch.Tensor, torch.utils.data.Dataset)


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
    return Surroundings(list(holders.values()), shared, search.plain)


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
        self.owners: dict[int, tuple[Any, list[tuple[Any, str]]]] = {}
        self.bare: set[int] = set()
        self._seen: set[Any] = set(map(id, self.modules))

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
        if kind in ATOMS or depth < 0 or id(value) in self._seen:
            return
        self._seen.add(id(value))
        inner: Iterable[Any] = ()
        if issubclass(kind, nn.Module):
            new = [m for m in members(value) if m is value or id(m) not in self._seen]
            self._seen.update(map(id, new))
            self.modules += new
            self.found += new
        elif kind is FunctionType:
            self._visit_function(value, depth)
        elif kind is MethodType:
            inner = value.__self__, value.__func__
        elif kind is partial:
            inner = value.func, *value.args, *value.keywords.values()
        elif kind in CONTAINERS or kind is tuple:
            if not owned and kind not in (tuple, set) and (kind is deque or _holds_state(value)):
                self.found.append(value)
            elif not owned and kind is not tuple and len(value) <= WIDEST:
                self.plain.append(value)
            for item in items_of(value):
                self.visit(item, depth - 1, owned)
        elif _is_record(value):
            if owned or _holds_state(vars(value)):
                self.found.append(value)
                self._visit_attributes(value, depth - 1)
            else:
                self.plain.append(value)
                self._visit_methods(kind, depth - 1)
                inner = list(vars(value).values())
        for item in inner:
            self.visit(item, depth - 1)

    def _visit_attributes(self, owner: Any, depth: int) -> None:
        for name, value in list(vars(owner).items()):
            if type(value) in ATOMS or name in BUILT_IN:
                continue
            if type(value) in CONTAINERS:
                self.owners.setdefault(id(value), (value, []))[1].append((owner, name))
            self.visit(value, depth, isinstance(owner, nn.Module) or type(value) in CONTAINERS)
        self._visit_methods(type(owner), depth)

    def _visit_methods(self, kind: type, depth: int) -> None:
        if kind not in self._seen:
            self._seen.add(kind)
            for ancestor in kind.__mro__:
                for name, value in (
                    () if _is_installed(ancestor.__module__) else list(vars(ancestor).items())
                ):
                    if type(value) is FunctionType:
                        self.visit(value, depth)
                    elif not name.startswith("__"):
                        self._visit_variable(Variable(ancestor, name), depth)

    def _visit_function(self, function: Any, depth: int) -> None:
        variables: list[Any] = list(function.__closure__ or ())
        if not _is_installed(function.__module__):
            namespace = function.__globals__
            names = [name for name in _names(function.__code__) if name in namespace]
            variables += [Variable(namespace, name) for name in names]
        for variable in variables:
            self._visit_variable(variable, depth)
        for default in function.__defaults__ or ():
            self.visit(default, depth - 1)

    def _visit_variable(self, variable: Any, depth: int) -> None:
        try:
            value = value_of(variable)
        except ValueError:  # a cell that is not bound yet
            return
        key = (id(variable.owner), variable.name) if type(variable) is Variable else id(variable)
        is_state = issubclass(type(value), STATE)
        if key not in self._seen:
            self._seen.add(key)
            (self.found if is_state else self.plain).append(variable)
        if not is_state:
            self.visit(value, depth - 1)


@lru_cache(maxsize=4096)
def _names(code: CodeType) -> frozenset[str]:
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return frozenset(code.co_names).union(*inner)


@lru_cache(maxsize=4096)
def _is_installed(module: str | None) -> bool:
    """Whether this Python module is a package's, whose globals hold none of the user's state."""
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return _package(module) in _INFRASTRUCTURE or "-packages" in file


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _is_record(value: Any) -> bool:
    """Whether it keeps its state in attributes, which no other thread may be writing to."""
    kind = type(value)
    if issubclass(kind, _NO_RECORDS) or not kind.__dictoffset__:
        return False
    is_known = kind is SimpleNamespace or issubclass(kind, torch.optim.Optimizer)
    is_trainer = kind.__module__.startswith("transformers.trainer")  # it may hold a teacher
    if _package(kind.__module__) in _INFRASTRUCTURE and not is_known and not is_trainer:
        return False
    return not any(_package(type(v).__module__) in _CONCURRENCY for v in list(vars(value).values()))


def _holds_state(container: Any) -> bool:
    return next(found_within(container, STATE), None) is not None
