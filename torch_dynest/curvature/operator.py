"""The Hessian at one set of weights, over all batches and ranks."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import torch

from torch_dynest.curvature import compiled
from torch_dynest.curvature.autodiff.graph import Graph, add_all
from torch_dynest.curvature.autodiff.products import LARGE
from torch_dynest.curvature.checkpointing import plan_pieces, planned_pieces
from torch_dynest.curvature.differences import Differences, of_loss
from torch_dynest.curvature.factored.example_losses import fisher_root
from torch_dynest.curvature.memory import spare_vectors
from torch_dynest.curvature.micro_batches import MicroBatch, weigh
from torch_dynest.curvature.objective import Objective
from torch_dynest.curvature.passes import Passes
from torch_dynest.curvature.vetting import same_loss
from torch_dynest.devices import to_floats
from torch_dynest.errors import CurvatureError
from torch_dynest.linalg.probes import noise, rademacher
from torch_dynest.sandbox.batches import to_stored
from torch_dynest.sandbox.isolation import recording
from torch_dynest.sandbox.snapshot import Outdated as Outdated
from torch_dynest.seeds import seeded

_OUTDATED = (
    "The loss at the same weights and data has changed, so it depends on something outside the "
    "model, such as a coefficient in a closure. Keep that as an attribute of the model."
)


class Operator(Passes):
    """Products over all batches and ranks, once opened. Vectors are the rows of (k, n) tensors."""

    symmetric = frozen = True

    def __init__(self, objective: Objective, batches: Sequence[Any], **lent: Any) -> None:
        super().__init__(objective, batches, **lent)
        self.shape = (self.size, self.size)
        self.micro_batches: list[MicroBatch] = []
        self.loss = math.nan  # over all batches and ranks
        self.pieces = 0  # micro-batches for each batch, once open
        self.spare = 0  # how many vectors of size n a track may keep
        self.checked: set[int] = set()  # micro-batches whose compiled product has proved right
        self._epoch, self._common_chunk = -1, 1

    def __matmul__(self, vectors: torch.Tensor) -> torch.Tensor:
        if vectors.ndim == 1:
            return self.multiply(vectors[None])[0]
        return self.multiply(vectors.T.contiguous()).T

    def multiply(self, rows: torch.Tensor, out: torch.Tensor | None = None) -> torch.Tensor:
        """The product with each row. With `out`, it is added to that, and no vector is made."""
        if out is None:
            return self.group.sum(self.multiply_locally(rows))
        if self.group.rank:  # all ranks hold the same `out`, and it must count once
            out.zero_()
        total = self.group.sum(self.multiply_locally(rows, out))
        return out if total is out else out.copy_(total)

    def multiply_locally(self, rows: torch.Tensor, out: torch.Tensor | None = None) -> torch.Tensor:
        """This rank's part of the product."""
        if out is None:
            out = torch.zeros_like(rows, memory_format=torch.contiguous_format)
        for micro, graph in self.graphs():
            for start in range(0, len(rows), chunk := self.chunk):
                vectors = self.selection.unflatten(rows[start : start + chunk])
                sums = self.selection.unflatten(out[start : start + chunk])
                if (engine := self.engine(micro, graph)) is graph:
                    graph.add_product(vectors, sums, micro.weight)
                else:
                    add_all(sums, engine.multiply(vectors), micro.weight)
                del engine
            del graph  # before the next one is built
        self.tally.products += len(rows)
        return out

    def parts(self, row: torch.Tensor) -> list[torch.Tensor]:
        """Views of one row, shaped as the snapshot's weights are."""
        shapes = [weight.shape for weight in self.snapshot.weights]
        pieces = row.split([shape.numel() for shape in shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def weights(self) -> torch.Tensor:
        """A copy of the measured weights, as one row."""
        row = torch.empty(self.size, dtype=self.dtype, device=self.device)
        for part, weight in zip(self.parts(row), self.snapshot.weights, strict=True):
            part.copy_(weight)
        return row

    def on(self, batches: Sequence[Any]) -> Operator:
        """At the same weights on other batches, not yet opened."""
        other = copy.copy(self)
        other.batches, other._token = list(batches), object()
        other.micro_batches, other.pieces, other.checked, other._epoch = [], 0, set(), -1
        return other

    def _usable(self, row: torch.Tensor) -> list[torch.Tensor]:
        """The parts of a row, such that a forward pass may view pairs as complex numbers."""
        return [
            part.clone()
            if part.storage_offset() % 2 and (part.numel() < LARGE or part.shape[-1] == 2)
            else part
            for part in self.parts(row)
        ]

    def loss_along(self, direction: torch.Tensor, t: float) -> float:
        """The loss over all batches and ranks at weights + t direction, with the same dropout."""
        self.revalidate()
        moved = self.weights().add_(direction, alpha=t)
        with recording():  # a loss may take derivatives of its own
            losses = self._losses_at(self._usable(moved))
        pairs = zip(self.micro_batches, to_floats(losses), strict=True)
        return sum(self.group.table(sum(micro.weight * loss for micro, loss in pairs))[0])

    def _losses_at(self, weights: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        return [
            self.run(micro.batch, micro.index, weights=weights).loss.detach()
            for micro in self.micro_batches
        ]

    def probes(self, k: int, seed: int) -> torch.Tensor:
        """Rows of random signs, the same on every rank."""
        return rademacher((k, self.size), seeded(seed, self.device), self.dtype)

    def noise(self, k: int, seed: int) -> torch.Tensor:
        return noise((k, self.size), self.shape[0], seeded(seed, self.device), self.dtype)

    def axes(self) -> Iterator[torch.Tensor]:
        """The rows of the identity matrix, a block at a time."""
        places = torch.arange(self.size, device=self.device)
        return ((part[:, None] == places).to(self.dtype) for part in places.split(self.block))

    def total(self, partial_sums: torch.Tensor) -> torch.Tensor:
        """Complete sums over coordinates. Each rank holds all of them, so they are complete."""
        return partial_sums

    def assembled(self, rows: torch.Tensor) -> torch.Tensor:
        """Whole vectors, of shape (k, n). Each rank holds all coordinates, so these are whole."""
        return rows

    def coordinates(self, like_parameter: torch.Tensor) -> torch.Tensor:
        """The entries that a row holds, of a tensor that is laid out as a live parameter is."""
        return like_parameter.flatten()

    @property
    def chunk(self) -> int:
        # A probe also takes about four vectors: itself, its image, and their parts.
        return self.workspace.chunk(self.elements + 4 * self.size, self.device)

    @property
    def block(self) -> int:
        """The most vectors that a caller should hold at once. It is the same on every rank."""
        return max(2, min(256, 2**21 // self.size), self._common_chunk)

    def gradient(self) -> torch.Tensor:
        """The loss's gradient, as one row."""
        result = torch.zeros(self.size, dtype=self.dtype, device=self.device)
        again = self.differentiates_twice and len(self.micro_batches) == 1
        for micro, graph in self.graphs():
            graph.add_gradient(self.parts(result), micro.weight, again=again)
            del graph
        return self.group.sum(result)

    def build(self, batch: Any, index: int) -> Graph:
        graph = super().build(batch, index)
        if graph.matrix == "empirical_fisher":
            run = partial(self.run, index=index)
            with recording():
                graph.fisher = fisher_root(
                    graph, graph.tape, batch, run, self.verdicts, self.objective.precision
                )
        return graph

    def graphs(self) -> Iterator[tuple[MicroBatch, Graph]]:
        self.revalidate()
        for micro in self.micro_batches:
            yield micro, self._rebuilt(micro)

    def _rebuilt(self, micro: MicroBatch) -> Graph:
        graph = self.graph(micro.index, micro.batch)
        if not self._is_unchanged(micro, graph):
            # A caller goes on without an outdated snapshot, which one rank must not do alone.
            raise (Outdated if self.group.size == 1 else CurvatureError)(_OUTDATED)
        return graph

    def _is_unchanged(self, micro: MicroBatch, graph: Graph) -> bool:
        return same_loss(graph.value, micro.loss, self.device, self.objective.precision)

    def revalidate(self) -> None:
        """Let all ranks learn together whether an older snapshot can still be used."""
        if self._epoch == self.workspace.epoch:
            return
        fits = self.pieces == self.workspace.pieces
        usable = fits and not self.snapshot.is_outdated
        with self.running():
            usable = usable and all(
                self._is_unchanged(micro, self.graph(micro.index, micro.batch))
                for micro in self.micro_batches
            )
        if self.group.any(not usable):
            raise Outdated(_OUTDATED)
        self._epoch = self.workspace.epoch

    def to_dict(self) -> dict[str, Any]:
        return {
            "tensors": self.snapshot.to_stored(),
            "batches": [to_stored(batch) for batch in self.batches],
            "shards": [[micro.index, micro.loss, micro.weight] for micro in self.micro_batches],
            "pieces": self.pieces,
        }

    def load(self, saved: Mapping[str, Any]) -> bool:
        """Take on what `to_dict` gave, but for its batches. False if that does not fit."""
        if saved["pieces"] == 1:  # otherwise it stays unopened, and so counts as outdated
            self.micro_batches = [
                MicroBatch(i, self.batches[i], loss, weight) for i, loss, weight in saved["shards"]
            ]
            self.pieces = 1
        return self.snapshot.load(saved["tensors"])

    def open(self) -> Operator:
        """Weigh the batches, and make sure that the loss is finite and rightly differentiated."""
        self._plan_pieces()
        self.micro_batches = weigh(self)
        own = sum(micro.weight * micro.loss for micro in self.micro_batches)
        losses, sizes, chunks = self.group.table(own, self.elements, self.chunk)
        weights = sum(p.numel() * p.element_size() for p in self.objective.loss.model.parameters())
        self.spare = spare_vectors(self.size, int(max(sizes)), weights // self.dtype.itemsize)
        self.loss, self._common_chunk = sum(losses), int(min(chunks))
        self.pieces, self._epoch = self.workspace.pieces, self.workspace.epoch
        return self

    def _plan_pieces(self) -> None:
        plan_pieces(self)

    def _first_run(self) -> None:
        if planned_pieces(self) is None:
            super()._first_run()

    def engine(self, micro: MicroBatch, graph: Graph) -> Graph | compiled.Compiled | Differences:
        """What multiplies by one micro-batch's Hessian."""
        if self.objective.backend == "compiled" and compiled.programs_of(self):
            return compiled.Compiled(self, micro, graph, self.checked)
        if self.differentiates_twice:
            return graph
        return graph.derived("differences", lambda: of_loss(self, micro.batch, micro.index))
