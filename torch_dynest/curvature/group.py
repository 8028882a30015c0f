"""Those who share a loss. Here that is one process, and `distributed` extends it to many."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
import torch.distributed as dist


def has_peers() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


class Group:
    """Code that is written against this runs unchanged on several ranks.

    Attributes:
        broken: Whether an exchange itself has failed, as it does when a rank has died.
    """

    size, rank, broken = 1, 0, False

    def sum(self, tensor: torch.Tensor) -> torch.Tensor:
        """Add up `tensor` over the ranks, in place where it is contiguous."""
        return tensor

    def table(self, *numbers: float) -> list[list[float]]:
        """For each of `numbers`, its value on every rank."""
        return [[float(number)] for number in numbers]

    def largest(self, *numbers: float) -> list[float]:
        return [max(row) for row in self.table(*numbers)]

    def any(self, flag: bool) -> bool:
        return any(self.table(flag)[0])

    def differing(self, values: Mapping[str, Any]) -> list[str]:
        """The names of the values that do not print alike on all ranks."""
        return []

    def same_values(self, tensor: torch.Tensor) -> bool:
        """Whether all ranks hold this tensor, as far as two sums can tell."""
        return True

    def meet(self, seconds: float) -> bool:
        """Whether all ranks call this within that time. All that call get the same answer."""
        return True

    def together(self) -> AbstractContextManager[None]:
        """A block that raises on every rank, or on none. Blocks do not nest."""
        return nullcontext()
