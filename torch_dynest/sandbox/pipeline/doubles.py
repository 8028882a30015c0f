"""A stand-in for a data pipeline, which can be run without the original noticing.

Python objects are copied, and files are opened anew. Large arrays are shared but cannot be
written to, and the items of a long list are copied when they are first read. What the user's code
keeps outside its objects, in closures, globals and classes, is swapped for copies while it runs.
"""

from __future__ import annotations

import array
import copy
import ctypes
import functools
import io
import mmap
import queue
import socket
import threading
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import Enum
from types import (
    BuiltinMethodType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

from torch_dynest.sandbox.batches import ATOMS
from torch_dynest.sandbox.isolation import GENERATOR_TYPES, deferred_interrupt
from torch_dynest.sandbox.pipeline.lazy import LAZY
from torch_dynest.sandbox.pipeline.shared import SharedArrays, SharedFiles, Unusable
from torch_dynest.sandbox.pipeline.variables import UNSET, Variable, is_users, variables_of
from torch_dynest.seeds import derive

_LONG = 64  # items, beyond which a container is taken to hold the data
_SCANNED = 4096  # the longest list that is searched for anything to copy
_PLAIN = frozenset(ATOMS)
_CONTAINERS = (list, dict, set, deque, bytearray, array.array, SimpleNamespace)
# Their objects stand for something outside Python's memory, or for all of a run.
_SERVICES = frozenset(
    {
        "threading",
        "logging",
        "concurrent",
        "asyncio",
        "weakref",
        "pathlib",
        "typing",
        "torch_dynest",
    }
)


class Doubles:
    """Call it with an object to get that object's stand-in.

    Args:
        allowance: How many bytes of large arrays may be copied, and so be written to.
    """

    def __init__(self, allowance: int = 0) -> None:
        self._generators: list[Any] = []
        self._arrays = SharedArrays(allowance)
        self._made: dict[int, tuple[Any, Any]] = {}  # the originals are held, to keep their ids
        self._variables: dict[Variable, Any] = {}
        self._fields: dict[type, set[Variable]] = {}  # of each class, when the block began
        self._files = SharedFiles()
        weakref.finalize(self, self._files.close)

    def close(self) -> None:
        self._made.clear()
        self._variables.clear()
        self._files.close()

    def reseed(self, seed: int) -> None:
        """Start the stand-ins' own random generators anew."""
        for place, generator in enumerate(self._generators):
            own = derive(seed, place) % 2**32
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = type(generator.bit_generator)(own).state  # type: ignore[call-arg]
            elif isinstance(generator, torch.Generator):
                generator.manual_seed(own)
            else:
                generator.seed(own)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """The block in which stand-ins may run."""
        with deferred_interrupt(), self._files.wound_back(), ExitStack() as undo:
            for variable, value in list(self._variables.items()):
                undo.callback(self._put_back, variable, variable.get())
                variable.set(value)
            self._fields = {kind: set(variables_of(kind)) for kind in self._fields}
            undo.callback(self._take_new_fields)
            with self._arrays:
                yield

    def _take_new_fields(self) -> None:
        """A data set may put a handle or a cache on its class at the first use."""
        for kind, before in self._fields.items():
            for variable in set(variables_of(kind)) - before - self._variables.keys():
                self._put_back(variable, UNSET)

    def _put_back(self, variable: Variable, original: Any) -> None:
        self._variables[variable] = variable.get()
        variable.set(original)

    def __call__(self, value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if id(value) not in self._made:
            self._note(value, self._double(value))
        return self._made[id(value)][1]

    def _note(self, value: Any, double: Any) -> Any:
        self._made[id(value)], self._made[id(double)] = (value, double), (double, double)
        return double

    def _double(self, value: Any) -> Any:
        kind: Any = type(value)  # `isinstance` believes a wrapper that lies about its class
        package = str(kind.__module__).partition(".")[0]
        if issubclass(kind, (type, FunctionType)):
            self._note(value, value)
            self._swap_variables(value)
            return value
        if issubclass(kind, (torch.Tensor, np.ndarray)):
            return self._arrays.double(value)
        if isinstance(value, GENERATOR_TYPES):
            with suppress(NotImplementedError):  # the system's generator has no state
                self._generators.append(value := copy.deepcopy(value))
            return value
        if package in _SERVICES or issubclass(kind, (Enum, ModuleType, np.generic)):
            return value
        if issubclass(kind, threading.local):
            return self._attributes(value, self._note(value, threading.local.__new__(kind)))
        if hasattr(type(kind), "from_buffer_copy") and ctypes.sizeof(value) <= _SCANNED:
            return kind.from_buffer_copy(value)  # a counter that the workers share
        if hasattr(kind, "fetchone") and hasattr(kind, "connection"):
            return value.connection.cursor()
        if package == "pandas":
            return value.copy(deep=False) if hasattr(kind, "iloc") else value
        if issubclass(kind, (io.IOBase, mmap.mmap)):
            return self._files.double(value)
        if issubclass(kind, (queue.Queue, queue.SimpleQueue, socket.socket)) or is_loading(value):
            return Unusable(value)
        self(kind)
        if kind in LAZY and len(value) > _LONG:
            return self._long(value)
        if issubclass(kind, tuple):
            items = [self(item) for item in value]
            unchanged = all(a is b for a, b in zip(items, value, strict=True))
            return value if unchanged else self._attributes(value, tuple.__new__(kind, items))
        if issubclass(kind, _CONTAINERS):
            return self._container(value)
        return self._callable(value) if _is_bound(value) else self._instance(value)

    def _swap_variables(self, code: Any) -> None:
        for variable in variables_of(code):
            if variable not in self._variables:
                self._variables[variable] = None
                self._variables[variable] = self(variable.get())
        if isinstance(code, type) and is_users(code):
            self._fields[code] = set(variables_of(code))
            for member in (*code.__bases__, *vars(code).values()):
                inner = getattr(member, "fget" if type(member) is property else "__func__", member)
                if isinstance(inner, (type, FunctionType)):
                    self(inner)

    def _long(self, value: Any) -> Any:
        items = value.values() if type(value) is dict else value
        if len(value) <= _SCANNED and _PLAIN.issuperset(map(type, items)):
            return copy.copy(value)
        double: Any = LAZY[type(value)](value)
        double.doubles = self
        return double

    def _container(self, value: Any) -> Any:
        double = self._note(value, copy.copy(value))
        for base in (dict, list, deque):  # a subclass may forbid writing
            if isinstance(value, base) and double is not value:
                for key, item in dict.items(value) if isinstance(value, dict) else enumerate(value):
                    base.__setitem__(double, key, self(item))  # type: ignore[call-overload]
        return self._attributes(value, double)

    def _callable(self, value: Any) -> Any:
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__), self(value.__self__))
        if isinstance(value, BuiltinMethodType):
            owner = self(value.__self__)
            return value if owner is value.__self__ else getattr(owner, value.__name__)
        if isinstance(value, functools.partial):
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        return functools.lru_cache(**value.cache_parameters())(self(value.__wrapped__))

    def _instance(self, value: Any) -> Any:
        kind: Any = type(value)
        try:
            double: Any = object.__new__(_without_finalizer(kind))
        except TypeError:  # it is written in C
            return self._iterator(value) if isinstance(value, Iterator) else value
        if not getattr(value, "__dict__", None) and not _slots(kind) and not is_users(kind):
            # It may be a marker that is compared by identity.
            return self._iterator(value) if isinstance(value, Iterator) else value
        self._attributes(value, self._note(value, double))
        if issubclass(kind, DataLoader):
            vars(double).update(num_workers=0, pin_memory=False, timeout=0)
        return double

    def _attributes(self, value: Any, double: Any) -> Any:
        kind: Any = type(value)
        if double is not value:
            if kind.__dictoffset__ or isinstance(value, threading.local):
                vars(double).update({name: self(item) for name, item in list(vars(value).items())})
            for slot in _slots(kind):
                with suppress(AttributeError):
                    slot.__set__(double, self(slot.__get__(value)))
        return double

    def _iterator(self, value: Any) -> Any:
        try:
            make, arguments, *state = value.__reduce__()
        except Exception:
            return Unusable(value)
        double = make(*self(arguments))
        if state and state[0] is not None:
            double.__setstate__(self(state[0]))
        return double


def is_loading(value: Any) -> bool:
    """Whether this is a `DataLoader`'s iterator, which may own worker processes."""
    return type(value).__module__ == DataLoader.__module__ and isinstance(value, Iterator)


def _is_bound(value: Any) -> bool:
    is_cached = hasattr(type(value), "cache_info") and hasattr(value, "cache_parameters")
    return is_cached or isinstance(value, (MethodType, BuiltinMethodType, functools.partial))


@functools.lru_cache(maxsize=256)
def _slots(kind: type) -> list[MemberDescriptorType]:
    declared = (vars(base).values() for base in kind.__mro__ if "__slots__" in vars(base))
    return [item for items in declared for item in items if type(item) is MemberDescriptorType]


@functools.lru_cache(maxsize=256)
def _without_finalizer(kind: type) -> type:
    """A stand-in's end must not close a connection or delete a folder that it shares."""
    if not isinstance(getattr(kind, "__del__", None), FunctionType):
        return kind
    body = {"__del__": lambda self: None, "__module__": kind.__module__, "__slots__": ()}
    return type(kind)(kind.__name__, (kind,), body)  # type: ignore[misc,no-any-return]
