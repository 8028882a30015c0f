"""Exchanges among ranks that cannot hang when one rank fails or goes its own way.

Each exchange starts with a vote, which has the same form whatever follows. A rank that fails casts
its vote in place of its next exchange, so all ranks leave the guarded block at the same point.
"""

from __future__ import annotations

import math
import re
import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist

from torch_dynest.curvature.group import Group
from torch_dynest.devices import to_floats, widest
from torch_dynest.errors import PeerFailure
from torch_dynest.sandbox import internals
from torch_dynest.seeds import derive

_HOST = torch.device("cpu")
_MESSAGE_BYTES = 512
_OUT_OF_STEP = (
    "The ranks are out of step. All of them must make the same calls, with the same parameters "
    "frozen, on the same kind of hardware."
)


class Ranks(Group):
    """The ranks that share a loss. Without a process group, every method is a no-op.

    Args:
        device: This rank's own, which need not be the current one.

    Attributes:
        bytes_sent: The sizes of all tensors exchanged so far, added up.
        exchanging: Whether a collective of this group's own is under way.
    """

    def __init__(
        self, process_group: dist.ProcessGroup | None = None, device: torch.device = _HOST
    ) -> None:
        self.process_group, self.device = process_group, device
        self.size = 1 if process_group is None else dist.get_world_size(process_group)
        self.rank = 0 if process_group is None else dist.get_rank(process_group)
        self.bytes_sent = 0
        self.exchanging = self.broken = False
        self._failure: str | None = None  # known to all ranks: no more exchanges in this block
        self._name, self._meetings = 0, 0

    def sum(self, tensor: torch.Tensor) -> torch.Tensor:
        if self.size > 1:
            tensor = tensor.contiguous()
            sent = tensor.to(self._carrier(tensor.device))
            self.vote(f"sum {tensor.shape} {tensor.dtype}")
            self.collective(dist.all_reduce, sent)
            if sent is not tensor:
                tensor.copy_(sent)
        return tensor

    def table(self, *numbers: float) -> list[list[float]]:
        if self.size == 1:
            return super().table(*numbers)
        table = torch.zeros(len(numbers), self.size, dtype=torch.float64, device="cpu")
        table[:, self.rank] = torch.tensor(numbers, dtype=torch.float64, device="cpu")
        # Each entry has one term that is not zero, so its bits can travel without float64.
        return self.sum(table.view(torch.int64)).view(torch.float64).tolist()

    def differing(self, values: Mapping[str, Any]) -> list[str]:
        if self.size == 1:
            return []
        texts = [re.sub(r" at 0x\w+", "", repr(value)) for value in values.values()]
        rows = self.table(*(derive(text) % 2**52 for text in texts))
        return [name for name, row in zip(values, rows, strict=True) if len(set(row)) > 1]

    def same_values(self, tensor: torch.Tensor) -> bool:
        if self.size == 1:
            return True
        marks, sizes = self.table(*to_floats([checksum(tensor), _widened(tensor).norm()]))
        return not max(marks) - min(marks) > 1e-4 * max(sizes)

    def vote(self, topic: str, wish: int = 0, error: Exception | None = None) -> tuple[int, int]:
        """Raise `PeerFailure` unless all ranks are well and have come to the same `topic`.

        Returns the lowest and the highest of the ranks' wishes.
        """
        if self.size == 1:
            return wish, wish
        if self._failure is None:
            tag, culprit = derive(topic), -1 if error is None else self.rank
            ballot = torch.tensor([culprit, tag, -tag, wish, -wish], device=self._carrier())
            self.collective(dist.all_reduce, ballot, op=dist.ReduceOp.MAX)
            culprit, top_tag, low_tag, highest, lowest = ballot.tolist()
            if culprit < 0 and top_tag == -low_tag:
                return -lowest, highest
            self._failure = _OUT_OF_STEP if culprit < 0 else self._cause(culprit, error)
        if error is None:
            raise PeerFailure(self._failure)
        return wish, wish

    def collective(self, call: Callable[..., Any], *tensors: torch.Tensor, **options: Any) -> None:
        """Run a collective that the ranks have just voted for, on tensors made before the vote."""
        self.bytes_sent += max(tensor.nbytes for tensor in tensors)
        self.exchanging = True
        try:
            call(*tensors, group=self.process_group, **options)
        except Exception as error:  # a vote would only wait for the same timeout again
            self.broken, self._failure = True, f"An exchange among the ranks failed: {error}"
            raise PeerFailure(self._failure) from error
        finally:
            self.exchanging = False

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            try:
                yield
            except Exception as error:
                self.vote("end", error=error)
                raise
            self.vote("end")
        finally:
            self._failure = self._failure if self.broken else None

    def introduce(self) -> None:
        """Agree on a name, which tells this group's meetings from those of others."""
        self._name = int(self.table(1 + secrets.randbits(48))[0][0])

    def meet(self, seconds: float) -> bool:
        """It goes through the store: a collective that some ranks miss would spoil the group."""
        if self.size == 1 or self.broken or not self._name:
            return self.size == 1
        self._meetings += 1
        key, deadline = f"torch_dynest/{self._name}/{self._meetings}", time.monotonic() + seconds
        try:
            dist.get_backend(self.process_group)  # raises once the group is destroyed
            store = internals.store_of(self.process_group)
            is_last = store.add(f"{key}/arrived", 1) == self.size
            while not is_last and not store.check([key]) and time.monotonic() < deadline:
                time.sleep(0.01)
            return bool(store.compare_set(key, "", "yes" if is_last else "no") == b"yes")
        except (RuntimeError, ValueError):
            return False

    def _cause(self, culprit: int, error: Exception | None) -> str:
        """Tell all ranks what went wrong, since often only rank 0's output is read."""
        text = f"{type(error).__name__}: {error}" if self.rank == culprit else ""
        padded = text.encode(errors="replace")[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES, b"\0")
        letters = torch.tensor(list(padded), dtype=torch.uint8, device=self._carrier())
        self.collective(dist.all_reduce, letters)
        text = bytes(letters.tolist()).rstrip(b"\0").decode(errors="ignore")
        return f"Rank {culprit} failed. {text}"

    def _carrier(self, origin: torch.device = _HOST) -> torch.device:
        """Where a tensor from `origin` must lie for the back end to take it."""
        backend = str(dist.get_backend(self.process_group))
        if backend == "undefined":  # PyTorch chose one for each kind of device
            backend = dist.get_backend_config(self.process_group)
        if backend in ("gloo", "mpi"):
            return origin if origin.type == "cuda" and backend == "gloo" else _HOST
        if origin.type != "cpu" or "cpu:" in backend:
            return origin
        if self.device.type != "cpu":
            return self.device
        bound = getattr(self.process_group, "bound_device_id", None)
        return bound or torch.accelerator.current_accelerator() or _HOST


def checksum(tensor: torch.Tensor) -> torch.Tensor:
    values = _widened(tensor).flatten()
    return values @ torch.linspace(1, math.e, len(values), dtype=values.dtype, device=values.device)


def _widened(tensor: torch.Tensor) -> torch.Tensor:
    values = (torch.view_as_real(tensor) if tensor.is_complex() else tensor).to_dense()
    return values.to(widest(values.device))
