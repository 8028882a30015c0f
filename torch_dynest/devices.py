"""The ways in which devices differ from a CPU."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[np.float64]  # numbers on the host


def has_float64(device: torch.device) -> bool:
    """Apple's MPS has none."""
    if device.type in ("cpu", "cuda"):
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widest(device: torch.device) -> torch.dtype:
    return torch.float64 if has_float64(device) else torch.float32


def to_host(tensor: torch.Tensor) -> Array:
    """In float64. It waits for the device, so gather small results first."""
    return tensor.detach().cpu().double().numpy()


def to_floats(scalars: Sequence[torch.Tensor]) -> list[float]:
    """For one wait in all."""
    return torch.stack(list(scalars)).tolist() if scalars else []


def wait_for(device: torch.device) -> None:
    """Let queued work finish, so that a clock shows its time."""
    if device.type != "cpu":
        backend = torch.get_device_module(device)
        backend.synchronize() if device.type == "mps" else backend.synchronize(device)


@cache
def installed_memory(device: torch.device) -> int | None:
    """In bytes, where the system tells. Unlike what is free, it is the same in every run."""
    if device.type == "cpu":
        limits = []
        with suppress(AttributeError, ValueError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        with suppress(OSError, ValueError):  # a container's limit
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
        return min(limits, default=None)
    backend = torch.get_device_module(device)
    for ask in (
        lambda: backend.get_device_properties(device).total_memory,
        lambda: backend.mem_get_info(device)[1],
        lambda: backend.recommended_max_memory(),  # MPS shares the host's
    ):
        with suppress(AttributeError, RuntimeError):
            return int(ask())
    return None


def empty_cache(device: torch.device) -> None:
    """Hand the allocator's idle blocks back, since libraries such as NCCL allocate past it."""
    with suppress(AttributeError, RuntimeError):
        torch.get_device_module(device).empty_cache()
