"""The source of Hessians that suits the way in which a model is spread over ranks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torch_dynest.arguments import check_choice
from torch_dynest.curvature.group import has_peers
from torch_dynest.curvature.memory import Workspace
from torch_dynest.curvature.objective import Objective
from torch_dynest.curvature.operator import Operator
from torch_dynest.curvature.source import Source
from torch_dynest.distributed import fsdp as fsdp2
from torch_dynest.distributed import replicas
from torch_dynest.distributed.capacity import gathered_fits
from torch_dynest.distributed.gathered import GatheredOperator
from torch_dynest.distributed.group import Ranks
from torch_dynest.distributed.replicated import ReplicatedOperator
from torch_dynest.distributed.sharded import ShardedOperator
from torch_dynest.distributed.wrappers import group_of, unwrap
from torch_dynest.sandbox.losses import Loss
from torch_dynest.sandbox.parameters import check_patterns, select


def source_for(
    model: nn.Module,
    loss: Callable[..., Any],
    *,
    params: str | Sequence[str] | None,
    process_group: Any,
    fsdp: str,
    **settings: Any,
) -> Source:
    """`settings` are the other fields of an `Objective`."""
    check_choice("fsdp", fsdp, "auto", "gathered", "sharded")
    (plain, ddp), group = unwrap(model), group_of(model, process_group)
    objective = Objective(Loss(plain, loss), check_patterns(params), **settings)
    if objective.backend == "compiled" and (group.size > 1 or fsdp2.is_used(plain)):
        raise ValueError("backend='compiled' is for one process. Use backend='autograd'.")
    if fsdp2.is_used(plain):
        return FsdpSource(objective, group, ddp, fsdp)
    if fsdp != "auto":
        raise ValueError(f"fsdp={fsdp!r} needs a model under fully_shard. Leave it out.")
    if ddp is not None or has_peers():
        return ReplicaSource(objective, group, ddp)
    return Source(objective, group)


class ReplicaSource(Source):
    """Each rank has all the weights, and data of its own."""

    group: Ranks

    def __init__(
        self, objective: Objective, group: Ranks, ddp: DistributedDataParallel | None
    ) -> None:
        super().__init__(objective, group)
        self.ddp, self.has_peers = ddp, has_peers()
        if self.has_peers and objective.mode == "train":
            replicas.check_batch_norms(objective.loss.model)

    def agree(self, *, may_shard: bool, **settings: Any) -> None:
        objective = self.objective
        selection, _ = objective.loss.select(objective.patterns)
        own = {n: getattr(objective, n) for n in ("mode", "curvature", "backend", "precision")}
        differing = self.group.differing({"model": selection, **own, **settings})
        if "model" in differing:
            raise ValueError(
                "The ranks measure different parameters. Give all of them the same model and "
                "params=; pipeline parallelism is not supported."
            )
        if differing:
            raise ValueError(
                f"The ranks differ in {' and '.join(differing)}. Pass the same on all."
            )
        self.group.introduce()
        self.objective = replace(objective, seed=int(self.group.table(objective.seed)[0][0]))

    def _operator(self, objective: Objective, batches: Sequence[Any], **lent: Any) -> Operator:
        return ReplicatedOperator(objective, batches, ddp=self.ddp, **lent)


class FsdpSource(ReplicaSource):
    """Gathers a copy of the weights where that fits, and otherwise works on their parts."""

    def __init__(
        self, objective: Objective, group: Ranks, ddp: DistributedDataParallel | None, fsdp: str
    ) -> None:
        super().__init__(objective, group, ddp)
        if fsdp == "sharded" and objective.curvature != "hessian":
            raise ValueError(f"curvature={objective.curvature!r} needs fsdp='gathered'.")
        model, self._asked = objective.loss.model, fsdp
        self._may_shard = fsdp == "auto" and objective.curvature == "hessian"
        _, measured = select(model, objective.patterns)
        self.sharded = fsdp == "sharded" or (
            self._may_shard and not gathered_fits(model, measured, self.device, group.size)
        )

    @property
    def label(self) -> str:  # type: ignore[override]
        return "fsdp sharded, by differences; " if self.sharded else "fsdp gathered; "

    @property
    def device(self) -> torch.device:
        return fsdp2.compute_device(self.objective.loss.model)

    def agree(self, *, may_shard: bool, **settings: Any) -> None:
        super().agree(may_shard=may_shard, fsdp=self._asked, **settings)
        self.sharded = self.group.any(self.sharded)
        self._may_shard &= may_shard

    def _operator(self, objective: Objective, batches: Sequence[Any], **lent: Any) -> Operator:
        kind = ShardedOperator if self.sharded else GatheredOperator
        return kind(objective, batches, ddp=self.ddp, **lent)

    def at_rest(self) -> AbstractContextManager[None]:
        return fsdp2.at_rest(self.objective.loss.model)

    def is_spread(self, tensor: torch.Tensor) -> bool:
        return fsdp2.is_sharded(tensor)

    def _nothing_fits(self) -> None:
        if self._may_shard and not self.sharded:
            self.sharded, self.workspace = True, Workspace()
            self.warn("sharding", "A gathered copy of the model does not fit: going on sharded.")
