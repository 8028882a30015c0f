"""Makes a live model's Hessian whenever it is asked for, and in less memory if need be."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any, TypeVar

import torch

from torch_dynest.curvature.autodiff.products import plain_arithmetic
from torch_dynest.curvature.group import Group
from torch_dynest.curvature.memory import Workspace, give_back, is_out_of_memory
from torch_dynest.curvature.objective import Objective
from torch_dynest.curvature.operator import Operator
from torch_dynest.curvature.passes import Tally
from torch_dynest.curvature.verdicts import Verdicts
from torch_dynest.errors import CurvatureError, NotFinite, PeerFailure, Warnings
from torch_dynest.sandbox.batches import example_axes, from_stored

T = TypeVar("T")


class Source:
    """Lends each operator what outlives the weights.

    Attributes:
        sharded: Whether a rank holds only a part of each weight and vector.
        has_peers: Whether other processes train too, in this group or not.
        label: How the weights are held, where that is worth saying in a reading's methods.
    """

    sharded, has_peers, label = False, False, ""

    def __init__(self, objective: Objective, group: Group) -> None:
        self.objective, self.group = objective, group
        self.workspace, self.verdicts = Workspace(), Verdicts()
        self.tally, self.warn = Tally(), Warnings()
        objective.loss.select(objective.patterns)

    @property
    def device(self) -> torch.device:
        """Where the model runs."""
        loss, patterns = self.objective.loss, self.objective.patterns
        trained = (p for p in loss.model.parameters() if p.requires_grad and patterns is None)
        first = next(trained, None)  # a selection takes far longer
        return (loss.select(patterns)[1][0] if first is None else first).device

    def at_rest(self) -> AbstractContextManager[None]:
        """A block in which the model shows the parameters that its optimizer moves."""
        return nullcontext()

    def is_spread(self, tensor: torch.Tensor) -> bool:
        """Whether each rank holds only a part of it."""
        return False

    def agree(self, *, may_shard: bool, **settings: Any) -> None:
        """Refuse ranks whose `settings` differ. Call it once, before the first operator."""

    def at(self, batches: Sequence[Any], **changes: Any) -> Operator:
        """At the present weights, not yet opened, with `changes` to the objective."""
        return self._operator(
            replace(self.objective, **changes) if changes else self.objective,
            batches,
            group=self.group,
            workspace=self.workspace,
            verdicts=self.verdicts,
            tally=self.tally,
            warn=self.warn,
        )

    def _operator(self, objective: Objective, batches: Sequence[Any], **lent: Any) -> Operator:
        return Operator(objective, batches, **lent)

    def restored(self, saved: Mapping[str, Any], like: Sequence[Any]) -> Operator:
        """What `Operator.to_dict` gave. The batches `like` lend their structure."""
        likes = [like[min(i, len(like) - 1)] for i in range(len(saved["batches"]))]
        batches = list(map(from_stored, saved["batches"], likes))
        older = self.at(batches)
        if any(batch is None for batch in batches) or not older.load(saved):
            raise CurvatureError("The saved Hessian does not fit this model's buffers or batches.")
        return older

    def persevere(self, work: Callable[[], T], batches: Sequence[Any], *, insist: bool) -> T:
        """Run `work` on all ranks or none, in less memory each time that memory runs out.

        Several ranks try again only if they `insist`. Either way the next attempt is smaller.
        """
        space, group, device = self.workspace, self.group, self.device
        before = space.chunk_limit, space.pieces
        while True:
            try:
                with group.together(), plain_arithmetic(device), _in_terms_of_the_loss():
                    return work()
            except Exception as error:
                examples = max(
                    (n for batch in batches for n, _ in example_axes(batch)[:1]), default=1
                )
                short = is_out_of_memory(error) and not isinstance(error, PeerFailure)
                shrunk = short and space.shrink(examples)
                if short:
                    give_back(error, device)
                if group.size > 1:
                    space.release()  # on all ranks, so that all revalidate
                progress, stuck = map(any, group.table(shrunk, short and not shrunk))
                if stuck or not progress:
                    space.chunk_limit, space.pieces = before  # it bought nothing
                    if stuck:
                        self._nothing_fits()
                    raise
                if group.size > 1 and not insist:
                    raise

    def _nothing_fits(self) -> None:
        """Called on all ranks when shrinking has not helped."""


@contextmanager
def _in_terms_of_the_loss() -> Iterator[None]:
    try:
        yield
    except NotFinite as error:
        raise NotFinite(
            "The Hessian's products are NaN or infinite. If training has not diverged, the loss "
            "takes a root, a power, a logarithm or an angle where its curvature is infinite, as "
            "at exactly zero, or hides a NaN with torch.where. Add a small constant there."
        ) from error
