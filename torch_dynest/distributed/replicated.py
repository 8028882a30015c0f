"""The Hessian where each rank has a whole copy of the model, as under DDP."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch.nn.parallel import DistributedDataParallel

from torch_dynest.curvature.group import has_peers
from torch_dynest.curvature.objective import Objective
from torch_dynest.curvature.operator import Operator
from torch_dynest.distributed import replicas
from torch_dynest.distributed.group import Ranks
from torch_dynest.sandbox.losses import Forward


class ReplicatedOperator(Operator):
    """Making one, `open` and all products are collective."""

    group: Ranks

    def __init__(
        self,
        objective: Objective,
        batches: Sequence[Any],
        *,
        ddp: DistributedDataParallel | None,
        **lent: Any,
    ) -> None:
        self.ddp = ddp
        super().__init__(objective, batches, **lent)
        if self.group.size > 1:
            self._align()

    def _align(self) -> None:
        if self.ddp is not None:
            replicas.share_buffers(self.snapshot, self.ddp, self.group)
        if not replicas.same_weights(self.snapshot, self.group):
            self.warn(
                "replicas",
                "The ranks hold different weights, so a reading mixes the Hessians of several "
                "models. Measure when they are in sync, or give each rank a group of its own.",
            )

    def run(self, batch: Any, index: int = 0, **options: Any) -> Forward:
        with nullcontext() if self.ddp is None else replicas.bypassed(self.ddp):
            return super().run(batch, index, **options)

    def open(self) -> Operator:
        self.try_out()
        return super().open()

    def _first_run(self) -> None:
        def keeps_to_its_rank() -> None:
            with self._alone():
                Operator._first_run(self)

        self.verdicts.once("keeps to its rank", keeps_to_its_rank)

    def _plan_pieces(self) -> None:
        with self._alone():  # this may run the loss in train mode, where SyncBatchNorm talks
            super()._plan_pieces()

    def _alone(self) -> AbstractContextManager[Any]:
        return replicas.NoCollectives(self.group) if has_peers() else nullcontext()
