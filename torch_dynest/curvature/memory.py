"""How much is held at once, and what to give up when memory runs out."""

from __future__ import annotations

import gc
import re
import traceback
from collections.abc import Callable, Hashable
from typing import Any

import torch

from torch_dynest.devices import empty_cache, installed_memory

_CPU_PASS_ELEMENTS = 6 * 2**20  # a CPU is fastest while one pass fits its cache
_PASS_SHARE = 1 / 8  # of an accelerator's memory. The rest is left to training
_ASSUMED_BYTES = 2**32  # of an accelerator that does not tell
_LARGEST_CHUNK = 64
_LARGEST_CPU_CHUNK = 32
CACHED_ELEMENTS = 2**22  # beyond this, a graph is dropped before the next is built

_EXHAUSTED = re.compile(
    r"out.?of.?(device.|host.)?memory"  # the allocators of CUDA, ROCm, MPS and XPU
    r"|(can't|cannot) allocate memory|not enough memory|bad.alloc"  # the host's
    r"|alloc(ation)?.?failed|status_memory_error"  # cuBLAS, cuDNN, cuFFT, MIOpen and their kin
    r"|when calling .cublascreate|unable to find (an engine|a valid cudnn algorithm)"  # workspaces
    r"|invalid buffer size|insufficient memory"  # Metal
    r"|out_of_resources|resource.exhausted",  # Level Zero and XLA
    re.IGNORECASE,
)


def is_out_of_memory(error: BaseException) -> bool:
    by_type = isinstance(error, (torch.OutOfMemoryError, MemoryError))
    return by_type or (isinstance(error, RuntimeError) and bool(_EXHAUSTED.search(str(error))))


def clear_frames(error: BaseException) -> None:
    """The frames in a traceback hold graphs, whose memory the next attempt or track needs."""
    causes = [error]
    for cause in causes:
        traceback.clear_frames(cause.__traceback__)
        causes += [c for c in (cause.__cause__, cause.__context__) if c and c not in causes]


def give_back(error: BaseException, device: torch.device) -> None:
    """Free what a failed attempt still holds, and the device's cached blocks."""
    clear_frames(error)
    gc.collect()
    empty_cache(device)


def spare_vectors(size: int, activations: int, weights: int = 0) -> int:
    """How many vectors a track may hold, beside the two that a product takes and gives.

    Training with AdamW holds `weights` + 3 `size`, and a reading may add 1.2 times as much.
    Products take 2.5 vectors of that, and all the room that training's activations had. Half of
    the rest is for one track. Some megabytes are always spare.
    """
    return (int(0.6 * (weights + size)) + min(activations, 2**23) + 2**21) // size


def _pass_elements(device: torch.device) -> int:
    if device.type == "cpu":
        return _CPU_PASS_ELEMENTS
    return int(_PASS_SHARE * (installed_memory(device) or _ASSUMED_BYTES)) // 4


class Workspace:
    """Chunk sizes, micro-batches, and the graphs of the current reading.

    Sizes follow from shapes and installed memory, never from timings, so that a run repeats.
    """

    def __init__(self) -> None:
        self.chunk_limit = _LARGEST_CHUNK
        self.pieces = 1  # micro-batches for each batch
        self.epoch = 0  # how often the graphs were released
        self._widest = 1  # the largest chunk tried since the last shrinking
        self._graphs: dict[Hashable, Any] = {}
        self._expected = 0

    def chunk(self, elements: int, device: torch.device) -> int:
        """How many probes go through a pass of this many numbers at once."""
        fit = _pass_elements(device) // max(elements, 1)
        chunk = min(1 << max(fit.bit_length() - 1, 0), self.chunk_limit)
        chunk = min(chunk, _LARGEST_CPU_CHUNK) if device.type == "cpu" else chunk
        self._widest = max(self._widest, chunk)
        return chunk

    def graph(self, key: Hashable, build: Callable[[], Any]) -> Any:
        if key not in self._graphs:
            self.make_room()
            self._graphs[key] = build()
            self._expected = self._graphs[key].elements
        return self._graphs[key]

    def make_room(self) -> None:
        """Drop graphs until one more fits."""
        room = CACHED_ELEMENTS if self.chunk_limit == _LARGEST_CHUNK else 0
        held = sum(graph.elements for graph in self._graphs.values())
        while self._graphs and held + self._expected > room:
            held -= self._graphs.popitem()[1].elements  # the newest: batches come in cycles

    def release(self) -> None:
        self._graphs.clear()
        self.epoch += 1

    def shrink(self, examples: int) -> bool:
        """Take the next step down: the chunk first, then the batch. False if none is left."""
        self.release()
        if self._widest > 1:
            self.chunk_limit, self._widest = max(self._widest // 4, 1), 1
        elif self.pieces < examples:
            self.chunk_limit, self.pieces = 1, min(2 * self.pieces, examples)
        else:
            return False
        return True
