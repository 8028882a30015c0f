"""A loss at one set of weights: its forward passes, and their graphs."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import torch

from torch_dynest.curvature.autodiff.graph import Graph, Traits
from torch_dynest.curvature.group import Group
from torch_dynest.curvature.memory import Workspace, is_out_of_memory
from torch_dynest.curvature.objective import Objective
from torch_dynest.curvature.verdicts import Verdicts
from torch_dynest.errors import CurvatureError, Warnings
from torch_dynest.sandbox import fidelity, internals
from torch_dynest.sandbox.batches import tensors
from torch_dynest.sandbox.enclosure import ACCUMULATES
from torch_dynest.sandbox.isolation import recording
from torch_dynest.sandbox.losses import Forward
from torch_dynest.sandbox.modes import follow_overrides
from torch_dynest.sandbox.snapshot import Outdated, Snapshot
from torch_dynest.seeds import derive


@dataclass
class Tally:
    """Products so far, by all operators of one source."""

    products: int = 0


class Passes:
    """It is valid while the model's weights stay as they are, or for good after `keep`.

    The keyword arguments outlive it, and are its source's.
    """

    sharded = False  # whether a rank holds only a part of each weight and vector

    def __init__(
        self,
        objective: Objective,
        batches: Sequence[Any],
        *,
        group: Group,
        workspace: Workspace,
        verdicts: Verdicts,
        tally: Tally,
        warn: Warnings,
    ) -> None:
        self.objective, self.batches, self.group = objective, list(batches), group
        self.workspace, self.verdicts, self.tally, self.warn = workspace, verdicts, tally, warn
        with recording():
            self._freeze()
            follow_overrides(self.snapshot, objective.loss.modules, objective.loss.function)
        self.device = self.snapshot.weights[0].device
        is_double = any(parameter.dtype == torch.float64 for parameter in self.parameters)
        self.dtype = torch.float64 if is_double else torch.float32
        self.size = sum(self.selection.sizes)
        self.space = f"{self.selection.digest} {self.dtype}"  # equal where vectors carry over
        self.elements = 0  # numbers computed by the largest forward pass
        self._token = object()  # names these graphs without keeping this object alive
        # The tensors beside the snapshot that they use, each with its version at that time.
        self._met: dict[int, tuple[weakref.ref[torch.Tensor], int]] = {}

    def _freeze(self) -> None:
        loss = self.objective.loss
        self.selection, self.parameters = loss.select(self.objective.patterns)
        self.snapshot = Snapshot(
            loss.modules, self.parameters, train=self.objective.mode == "train"
        )

    def keep(self, *, frozen: bool) -> None:
        """Outlast the next training step. With `frozen`, large frozen weights are copied too."""
        before = len(self.snapshot.shared)
        with recording():
            self.snapshot.keep(frozen=frozen)
        if len(self.snapshot.shared) < before:
            self._token = object()  # the graphs so far hold the live weights

    @property
    def differentiates_twice(self) -> bool:
        """Whether products come from autograd, and not from differences of the gradient."""
        return self.objective.backend != "finite_difference" and not self.sharded

    def run(self, batch: Any, index: int = 0, **options: Any) -> Forward:
        """One forward pass."""
        self._refuse_if_outdated()
        is_narrow = self.objective.precision == "bfloat16" and self.differentiates_twice
        if is_narrow and "dtype" not in options:
            options.setdefault("narrow", True)
        options.setdefault("dtype", self.dtype)
        return self.objective.loss.run(self.snapshot, batch, seed=self.seed_of(index), **options)

    def _refuse_if_outdated(self) -> None:
        if self.snapshot.is_outdated:
            # A caller goes on without an outdated snapshot, which one rank must not do alone.
            raise (Outdated if self.group.size == 1 else CurvatureError)(
                "The model's weights have changed since this Hessian was taken. Take a new one."
            )

    def seed_of(self, index: int) -> int:
        """For a batch's forward pass, so that its dropout mask is the same at all times."""
        return derive(self.objective.seed, "forward", self.group.rank, index)

    def running(self) -> AbstractContextManager[Any]:
        """A block in which each rank runs the loss as often as it needs to."""
        return nullcontext()

    def graph(self, index: int, batch: Any) -> Graph:
        self._refuse_if_outdated()
        met = ((reference(), version) for reference, version in self._met.values())
        if any(t is not None and internals.version(t) != version for t, version in met):
            self._met, self._token = {}, object()  # the graphs so far hold its memory
        return self.workspace.graph((self._token, index), lambda: self.build(batch, index))

    def build(self, batch: Any, index: int) -> Graph:
        with recording():
            self._vouch(batch, index)
            forward = self.run(batch, index)
            graph = Graph(forward, self.objective.curvature)
        self._met.update({id(t): (weakref.ref(t), v) for t, v in forward.enclosure.guard.met})
        signature, shapes = graph.tape.signature, tuple(t.shape for t in tensors(batch))
        graph.traits = self.verdicts.recent(("traits", signature), Traits)
        graph.elements = self.verdicts.recent((signature, shapes), graph.tape.elements)
        self.elements = max(self.elements, graph.elements)
        return graph

    def _vouch(self, batch: Any, index: int) -> None:
        """Compare with the user's own code, once for each structure and mode of the model."""

        def compare() -> bool:
            self.objective.loss.vigilance.is_due = True
            forward = self.run(batch, index, dtype=self.dtype)
            measured, enclosure = fidelity.Sample.of(forward), forward.enclosure
            accumulates = enclosure.accumulates
            del forward, enclosure
            try:
                doubt = fidelity.doubt(measured, as_written, self.snapshot, self.selection.names)
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                doubt = ""  # it runs only under the user's autocast, or on batches cast by hand
            if doubt:
                self.warn("fidelity", doubt)
            return accumulates

        def as_written(draw: int) -> Forward:
            return self.run(batch, index + draw, dtype=None)

        if not self.sharded:  # no rank has a whole gradient there
            key = "fidelity", self.selection.digest, self.snapshot.structure()
            with self._blaming_eval_mode(batch):
                accumulates = self.verdicts.recent(key, compare)
            if accumulates and self.differentiates_twice:
                raise CurvatureError(ACCUMULATES)

    def try_out(self) -> None:
        """Run the loss once, so that a wrong argument shows now and not deep in a run."""
        with self.running(), recording():
            try:
                with self._blaming_eval_mode(self.batches[0]):
                    self._first_run()
            except Exception as error:
                if not is_out_of_memory(error):  # a reading can shrink to fit
                    raise

    def _first_run(self) -> None:
        self.run(self.batches[0])

    @contextmanager
    def _blaming_eval_mode(self, batch: Any) -> Iterator[None]:
        """A detector has no loss in eval mode, and its own error does not say so."""

        def works(*, train: bool) -> bool:
            with suppress(Exception):
                return bool(self.run(batch, train=train).gradient())
            return False

        try:
            yield
        except Exception as error:
            is_suspect = self.objective.mode == "eval" and self.group.size == 1
            is_explained = isinstance(error, CurvatureError) or is_out_of_memory(error)
            if is_suspect and not is_explained and not works(train=False) and works(train=True):
                self.warn("mode", "The loss fails in eval mode, the default. Pass mode='train'.")
            raise
