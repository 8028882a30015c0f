"""Which code and objects are the user's, and so may hold the state of a loss."""

from __future__ import annotations

import argparse
import random
import sys
from collections import UserDict, UserList
from enum import Enum
from functools import lru_cache
from types import MemberDescriptorType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch

# Their objects are the process's, the trainer's or ours.
_INFRASTRUCTURE = {
    *("torch", "torch_dynest", "numpy", "transformers", "lightning", "pytorch_lightning"),
    *sys.stdlib_module_names,
}
_CONCURRENCY = ("threading", "_thread", "queue", "_queue", "concurrent", "multiprocessing")
# A loss can step these. They count as state even while they hold only numbers.
STEPPED = (torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler, torch.GradScaler)
_RECORDS = (
    *(SimpleNamespace, argparse.Namespace, UserDict, UserList, *STEPPED),
    *(torch.quasirandom.SobolEngine, torch.distributions.Distribution),  # the last has caches
)
_RECORD_MODULES = ("transformers.trainer", "transformers.cache_utils")  # teachers, past keys
_NO_RECORDS = (ModuleType, Enum, torch.Tensor, torch.utils.data.Dataset)
_GLOBAL_DRAWS: tuple[Any, ...] = (random.random, np.random.random)


@lru_cache(maxsize=4096)
def is_installed(module: str | None) -> bool:
    """Whether this Python module is a package's, whose globals hold none of the user's state."""
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return _package(module) in _INFRASTRUCTURE or "-packages" in file


def is_record(value: Any) -> bool:
    """Whether it keeps its state in attributes, which no other thread may be writing to."""
    kind = type(value)
    is_known = issubclass(kind, _RECORDS) or str(kind.__module__).startswith(_RECORD_MODULES)
    is_foreign = _package(kind.__module__) in _INFRASTRUCTURE and not is_known
    if is_foreign or issubclass(kind, _NO_RECORDS):
        return False
    held = list(vars(value).values()) if kind.__dictoffset__ else []
    return not any(_package(type(each).__module__) in _CONCURRENCY for each in held)


def is_global_generator(value: Any) -> bool:
    """Those are seeded for each pass."""
    owners = (getattr(draw, "__self__", None) for draw in _GLOBAL_DRAWS)
    return any(value is each for each in (torch.default_generator, *owners))


@lru_cache(maxsize=4096)
def slots_of(kind: type) -> list[str]:
    declared = (vars(ancestor) for ancestor in kind.__mro__ if "__slots__" in vars(ancestor))
    return [name for own in declared for name in own if type(own[name]) is MemberDescriptorType]


def _package(module: str | None) -> str:
    return str(module).partition(".")[0]
