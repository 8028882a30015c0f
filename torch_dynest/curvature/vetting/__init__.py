"""What a loss must show before its products are trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import torch

from torch_dynest.curvature.autodiff.finite_slopes import NORMS
from torch_dynest.curvature.autodiff.graph import Graph
from torch_dynest.curvature.autodiff.tape import Tape, operation
from torch_dynest.curvature.passes import Passes
from torch_dynest.curvature.vetting import batch_statistics
from torch_dynest.curvature.vetting.selfcheck import CHECK_PRODUCTS, check_derivatives, moved_places
from torch_dynest.curvature.vetting.suspects import Cuts, suspects_of
from torch_dynest.errors import CurvatureError, PeerFailure
from torch_dynest.sandbox import internals

_USE_TRAIN_MODE = "Pass mode='train' to measure the loss that training feels."


@dataclass
class _Rounds:
    """Makes a check due at ever rarer readings, since weights, data and coefficients change."""

    spacing: int
    readings: int = 0
    due: float = 1
    epoch: int | None = None

    def is_due(self, passes: Passes) -> bool:
        if self.epoch != passes.workspace.epoch:
            self.epoch, self.readings = passes.workspace.epoch, self.readings + 1
        return self.readings >= self.due

    def put_off(self) -> None:
        self.due = self.spacing * self.readings


@dataclass
class _Verdict:
    rounds: _Rounds = field(default_factory=lambda: _Rounds(8))
    refusal: str = ""
    under_way: tuple[int, int] | None = None  # the operator whose other batches are checked too


@dataclass
class _Statistics:
    rounds: _Rounds = field(default_factory=lambda: _Rounds(4))
    still: tuple[str, ...] = ()


def same_loss(
    first: float, second: float, device: torch.device, precision: str = "float32"
) -> bool:
    """Whether two calls agree, up to the order in which a device adds things up."""
    reordering = 2e-3 if precision == "bfloat16" else 1e-4
    return math.isclose(first, second, rel_tol=1e-6 if device.type == "cpu" else reordering)


def vet(passes: Passes, graph: Graph, batch: Any, index: int) -> int:
    """Vet each new mix of operations, and again now and then. Returns the products it took."""
    if not math.isfinite(graph.value):
        raise CurvatureError(f"The loss is {graph.value}. Readings resume once it is finite.")
    verdict, spent = passes.verdicts.recent(graph.tape.operations - {"ToCopy"}, _Verdict), 0
    this = id(passes), passes.workspace.epoch
    is_under_way = verdict.under_way == this
    if is_under_way or verdict.rounds.is_due(passes):
        try:
            verdict.refusal, (spent, had_power) = "", _examine(passes, graph, batch, index)
        except PeerFailure:
            raise
        except CurvatureError as refusal:
            verdict.refusal, had_power = str(refusal), True
        if had_power:
            verdict.rounds.put_off()
        verdict.under_way = this if spent else None
        spent = 0 if is_under_way else spent  # a product is one over all batches
    if verdict.refusal:
        raise CurvatureError(verdict.refusal)
    _compare_statistics(passes, batch, index)
    return spent


def _examine(passes: Passes, graph: Graph, batch: Any, index: int) -> tuple[int, bool]:
    cuts = Cuts()
    forward = passes.run(batch, index, within=cuts)
    again = float(forward.loss.detach())
    if not same_loss(graph.value, again, passes.device, passes.objective.precision):
        raise CurvatureError(
            f"The loss differs between two identical calls ({graph.value:.7g}, then {again:.7g}). "
            "It has state or randomness of its own, which each call of the monitor's moves on: "
            "make it a function of the model, the batch and the global random generators."
        )
    if not passes.differentiates_twice:
        return 0, True
    tape = Tape(forward.loss, forward.leaves)
    _point_out_zero_norms(passes, tape)
    if not (suspects := suspects_of(tape, cuts)):
        return 0, True
    places = moved_places(tape, suspects, passes.selection.sizes)
    names = sorted({suspect.name for suspect in suspects if not suspect.is_cut})
    del cuts, forward, tape, suspects  # they hold a graph
    return CHECK_PRODUCTS, check_derivatives(passes, batch, places, names, graph.elements)


def _point_out_zero_norms(passes: Passes, tape: Tape) -> None:
    """A norm that is floored, or raised to a power, has the right curvature at zero."""
    zeros = [
        (internals.saved(node, "result") == 0).any()
        for node in (tape.nodes if tape.operations & NORMS else ())
        if operation(node) in NORMS
        and not {operation(user) for user, _ in tape.users[node]} <= {"ClampMin", "Clamp", "Pow"}
    ]
    if zeros and bool(torch.stack(zeros).any()):
        passes.warn(
            "norm",
            "The loss takes the norm of a vector that is exactly zero, where autograd gives it no "
            "curvature. If the norm is squared later on, the numbers lack that term: write it as "
            "x.square().sum().",
        )


def _compare_statistics(passes: Passes, batch: Any, index: int) -> None:
    known = passes.verdicts.once("statistics", _Statistics)
    if not known.rounds.is_due(passes) or passes.objective.mode != "eval":
        return
    known.rounds.put_off()
    if not (layers := batch_statistics.layers_in_training(passes)):
        return
    try:
        comparison = batch_statistics.compare(passes, batch, index, layers)
    except Exception:  # too few examples, or too little memory: it is only advice
        return
    known.still = comparison.still
    if comparison.gap:
        known.rounds.due = math.inf
        passes.warn(
            "statistics",
            f"Under mode='eval', {type(layers[0]).__name__} uses its running statistics, and "
            f"training uses the batch's. {comparison.gap} {_USE_TRAIN_MODE}",
        )


def vet_preconditioner(passes: Passes) -> None:
    """Call it on an open operator whose Hessian is divided by the gradients' running size."""
    still = passes.verdicts.once("statistics", _Statistics).still
    if still and passes.objective.mode == "eval":
        passes.warn(
            "preconditioner",
            f"Batch statistics cancel {still[0]}, so the optimizer has seen no gradient for it and "
            "scales it up without bound. Under mode='eval' it does have curvature, which makes "
            f"the preconditioned sharpness far too large. {_USE_TRAIN_MODE}",
        )
