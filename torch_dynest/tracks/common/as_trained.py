"""The loss as training feels it: with batch statistics wherever training uses them."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from torch import nn

from torch_dynest.curvature.operator import Operator
from torch_dynest.curvature.source import Source
from torch_dynest.sandbox.modes import has_running_statistics


def in_training(source: Source) -> set[nn.Module]:
    """The modules that are in train mode now."""
    return {m for root in source.objective.loss.modules for m in root.modules() if m.training}


def as_trained(operator: Operator, source: Source, training: Collection[nn.Module]) -> Operator:
    """Change an operator of the caller's own, before it is opened.

    Of the modules in `training`, those with running statistics take the batch's. The others follow
    the monitor's mode, so dropout is off under 'eval', and has one fixed mask under 'train'.
    """
    asked = source.objective
    modules = {m for m in training if asked.mode == "train" or has_running_statistics(m)}
    synced = {m for m in modules if source.has_peers and isinstance(m, nn.SyncBatchNorm)}
    if synced:
        source.warn(
            "synced statistics",
            "SyncBatchNorm has no second derivative across ranks, so Step and BatchSharpness take "
            "its running statistics, and can be far from what training feels. To avoid that, train "
            "with plain BatchNorm, or leave these tracks out.",
        )
    mode = "train" if modules - synced else asked.mode
    if mode == "train":
        operator.snapshot.train_only(modules - synced)
    # One product for each batch is not worth compiling, and small changes of a loss need float32.
    backend = "autograd" if asked.backend == "compiled" else asked.backend
    operator.objective = replace(asked, mode=mode, backend=backend, precision="float32")
    return operator
