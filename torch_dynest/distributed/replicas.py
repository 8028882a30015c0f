"""Making each rank's copy of the model the same function, which asks nothing of the others."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torch_dynest.curvature.differences import norm
from torch_dynest.devices import to_floats
from torch_dynest.distributed.group import Ranks, checksum
from torch_dynest.errors import BadLoss
from torch_dynest.sandbox import internals
from torch_dynest.sandbox.snapshot import Snapshot


def same_weights(snapshot: Snapshot, group: Ranks) -> bool:
    """Judged by one number a rank. NaN passes: the loss will show it."""
    sizes = group.table(norm([weight.float() for weight in snapshot.weights]))[0]
    return not max(sizes) - min(sizes) > 1e-5 * max(sizes)


def share_buffers(snapshot: Snapshot, ddp: DistributedDataParallel, group: Ranks) -> None:
    """Give the snapshot rank 0's buffers, as DDP's next forward pass would give the model.

    Only those that differ are sent, so a large constant mask costs nothing.
    """
    copies = snapshot.substitutes(snapshot.tensors)
    buffers = [
        buffer
        for name, buffer in ddp.module.named_buffers()
        if name not in ddp.parameters_to_ignore
    ]
    if not buffers or not ddp.broadcast_buffers:
        return
    marks = group.table(*to_floats([checksum(copies[id(buffer)]) for buffer in buffers]))
    for buffer, row in zip(buffers, marks, strict=True):
        if len(set(row)) > 1:
            own = snapshot.own(buffer)
            own.copy_(group.sum(own.zero_() if group.rank else own))


def check_batch_norms(model: nn.Module) -> None:
    for name, module in model.named_modules():
        if isinstance(module, nn.SyncBatchNorm) and (module.training or not model.training):
            raise ValueError(
                f"{name} is a SyncBatchNorm, which has no second derivative across ranks. Use "
                "mode='eval', where it takes its running statistics."
            )


@contextmanager
def bypassed(ddp: DistributedDataParallel) -> Iterator[None]:
    """Let a loss that calls the wrapper reach the plain model, and not DDP's reducer."""
    attributes = vars(ddp)
    try:
        object.__setattr__(ddp, "__dict__", {**attributes, "forward": ddp.module})
        yield
    finally:
        object.__setattr__(ddp, "__dict__", attributes)


class NoCollectives(internals.DispatchMode):
    """Stops a loss's collective before it starts. Ranks run the loss unequally often."""

    def __init__(self, group: Ranks) -> None:
        super().__init__()
        self.group = group

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if "c10d" in func.namespace and not self.group.exchanging:
            raise BadLoss(
                f"The loss communicates with other ranks ({func.name()}). Pass one that uses this "
                "rank's batch alone: the ranks' losses are weighted and added up for you."
            )
        return func(*args, **(kwargs or {}))
