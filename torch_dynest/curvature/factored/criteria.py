"""Criteria: the operations that turn predictions into a loss, and the roots of their curvature."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch.autograd.graph import GradientEdge

from torch_dynest.curvature.autodiff.tape import (
    VIEWS,
    Node,
    Tape,
    operands,
    operation,
    output_shape,
    reachable,
)
from torch_dynest.sandbox import internals

_ELEMENTWISE = {"MseLoss", "BinaryCrossEntropyWithLogits", "SmoothL1Loss", "HuberLoss", "Pow"}
_LINEAR = VIEWS | {
    *("SplitWithSizes", "Cat", "Stack", "Clone", "ToCopy", "Flip", "Roll", "ConstantPadNd"),
    *("Add", "Sub", "Rsub", "Neg", "Sum", "Mean", "MaskedFill", "Where", "NativeDropout"),
    *("AvgPool2D", "AvgPool3D", "AdaptiveAvgPool2D", "AdaptiveAvgPool3D", "UpsampleNearest2D"),
    *("NllLoss", "NllLoss2D", "Gather", "Index", "IndexSelect", "Embedding"),
    "autograd.Function FrozenProduct",  # the sandbox's product with a frozen narrow weight
}
_FEW_CLASSES = 128


@dataclass(frozen=True)
class Root:
    """R, such that a curvature is Jᵀ R Rᵀ J with J the Jacobian of `outputs`.

    Attributes:
        apply: From signs of shape (k, *shape) to one (k, ...) tensor an output.
        shape: R has one block for each row of the signs.
        rank: The columns of signs that matter.
    """

    outputs: list[GradientEdge]
    apply: Callable[[torch.Tensor], list[torch.Tensor]]
    shape: tuple[int, int]
    rank: int


def is_linear(node: Node) -> bool:
    """Whether the node's output is affine in its differentiable inputs."""
    name, inputs = operation(node), operands(node)
    if name == "Mul":
        return sum(child is not None for child in inputs) == 1
    if name == "Div":
        return all(child is None for child in inputs[1:])
    return name in _LINEAR


def loss_terms(tape: Tape) -> list[Node]:
    """The curved operations and the parameters of which the loss is an affine function."""
    nodes = reachable(tape.nodes[:1], lambda node: operands(node) if is_linear(node) else ())
    return [node for node in nodes if not is_linear(node)]


def is_criterion(node: Node) -> bool:
    name, inputs = operation(node), operands(node)
    is_unary = bool(inputs) and inputs[0] is not None and not any(inputs[1:])
    return is_unary and (name == "LogSoftmax" or name in _ELEMENTWISE)


def find_criterion(tape: Tape) -> Node | None:
    """The criterion, if the loss is an affine function of exactly one."""
    terms = loss_terms(tape)
    return terms[0] if len(terms) == 1 and is_criterion(terms[0]) else None


def logits_of(criterion: Node) -> GradientEdge:
    return GradientEdge(*criterion.next_functions[0])


def criterion_root(loss: torch.Tensor, criterion: Node) -> Root | None:
    """The root of the Gauss-Newton matrix. `None` where the curvature is negative somewhere."""
    logits = logits_of(criterion)
    if operation(criterion) == "LogSoftmax":
        return _softmax_root(loss, criterion)
    (slope,) = torch.autograd.grad(loss, [logits], create_graph=True)
    if not slope.requires_grad:
        return None
    (diagonal,) = torch.autograd.grad(slope, [logits], torch.ones_like(slope), retain_graph=True)
    if not bool((diagonal >= 0).all()):
        return None
    scale, shape = diagonal.sqrt(), output_shape(logits.node, logits.output_nr)
    rows = shape[0] if shape else 1
    rank = scale.numel() // rows
    return Root([logits], lambda signs: [signs.reshape(-1, *shape) * scale], (rows, rank), rank)


def _softmax_root(loss: torch.Tensor, node: Node) -> Root | None:
    """A root of w (diag p - p pᵀ) for each row."""
    (slope,) = torch.autograd.grad(loss, [GradientEdge(node, 0)], retain_graph=True)
    (axis,) = internals.saved_axes(node)
    weight = -slope.sum(axis, keepdim=True).movedim(axis, -1)
    del slope
    if not bool((weight >= 0).all()):
        return None
    log_p = internals.saved(node, "result").detach().movedim(axis, -1)
    classes = log_p.shape[-1]
    is_few = classes <= _FEW_CLASSES
    multiply = (_triangular if is_few else _symmetric)(log_p, weight)

    def apply(signs: torch.Tensor) -> list[torch.Tensor]:
        return [multiply(signs.reshape(-1, *log_p.shape)).movedim(-1, axis % log_p.ndim + 1)]

    rank = max(classes - 1, 1) if is_few else classes
    return Root([logits_of(node)], apply, (log_p.numel() // classes, classes), rank)


def _triangular(log_p: torch.Tensor, weight: torch.Tensor) -> Callable[..., torch.Tensor]:
    """Cholesky's factor. Its rank is C - 1, so a row torn between two classes gets no noise."""
    p = log_p.exp().clamp_(min=torch.finfo(log_p.dtype).tiny ** 0.5)
    from_here = p.flip(-1).cumsum(-1).flip(-1)
    after = F.pad(from_here[..., 1:], (0, 1))
    share = p / from_here
    diagonal = (weight * share * after).sqrt_()
    below = (weight * share / after).sqrt_()
    below[..., -1] = 0
    return lambda signs: signs * diagonal - p * F.pad((signs * below)[..., :-1].cumsum(-1), (1, 0))


def _symmetric(log_p: torch.Tensor, weight: torch.Tensor) -> Callable[..., torch.Tensor]:
    """diag √p - p √pᵀ, which keeps nothing of the logits' size."""

    def multiply(signs: torch.Tensor) -> torch.Tensor:
        roots = (log_p / 2).exp_()
        result = signs * roots
        sums = result.sum(-1, keepdim=True)
        return result.addcmul_(roots.square_(), sums, value=-1).mul_(weight.sqrt())

    return multiply
