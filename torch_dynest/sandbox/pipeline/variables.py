"""The places in which code keeps state outside of any instance."""

from __future__ import annotations

import dis
import sys
import sysconfig
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

_LIBRARIES = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))
_OTHERS = (sys.stdlib_module_names | {"torch_dynest"}) - {"__main__"}
UNSET = object()


@dataclass(frozen=True, eq=False)
class Variable:
    """An attribute of `owner`, or an item if that is a module's dictionary. It may be unset."""

    owner: Any
    name: str

    def __eq__(self, other: Any) -> bool:
        return self.owner is other.owner and self.name == other.name

    def __hash__(self) -> int:
        return hash((id(self.owner), self.name))

    def get(self) -> Any:
        if isinstance(self.owner, (dict, type)):
            held = self.owner if isinstance(self.owner, dict) else vars(self.owner)
            return held.get(self.name, UNSET)
        try:
            return getattr(self.owner, self.name)
        except ValueError:  # an empty cell
            return UNSET

    def set(self, value: Any) -> None:
        if value is self.get():
            return
        if not isinstance(self.owner, dict):
            delattr(self.owner, self.name) if value is UNSET else setattr(
                self.owner, self.name, value
            )
        elif value is UNSET:
            del self.owner[self.name]
        else:
            self.owner[self.name] = value


def is_users(code: Any) -> bool:
    """Whether a function or class comes from the user's program, and not from a library."""
    name = str(code.__module__)
    if name.partition(".")[0] in _OTHERS:
        return False
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    return not path.startswith(_LIBRARIES) and "-packages" not in path


def variables_of(code: Any) -> Iterator[Variable]:
    """A function's closure. For the user's own code, also globals, defaults and class fields."""
    if isinstance(code, FunctionType):
        yield from (Variable(cell, "cell_contents") for cell in code.__closure__ or ())
        if is_users(code):
            yield from (Variable(code, n) for n in ("__defaults__", "__kwdefaults__", "__dict__"))
            yield from (Variable(code.__globals__, name) for name in _globals_used(code.__code__))
    elif is_users(code) and not issubclass(code, Enum):
        for name, value in list(vars(code).items()):
            is_field = not hasattr(type(value), "__get__") or hasattr(value, "cache_info")
            if is_field and not name.startswith(("__", "_abc_")):
                yield Variable(code, name)


@lru_cache(maxsize=1024)
def _globals_used(code: CodeType) -> frozenset[str]:
    own = {step.argval for step in dis.get_instructions(code) if step.opname.endswith("_GLOBAL")}
    inner = (_globals_used(item) for item in code.co_consts if isinstance(item, CodeType))
    return frozenset(own.union(*inner))
