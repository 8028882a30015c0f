"""The Gauss-Newton matrix: the Hessian less the network's own curvature.

The loss is taken as a function of the predictions, each an argument of its own even where one
is computed from another, and of the weights that it reads by itself, as a penalty does.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torch_dynest.curvature.autodiff.products import (
    Linear,
    Point,
    Pullback,
    Vectors,
    backward,
    hessian,
    recorded_backward,
)
from torch_dynest.curvature.autodiff.tape import Node, Tape, operation, output_shape, reachable
from torch_dynest.curvature.factored.criteria import (
    find_criterion,
    is_criterion,
    logits_of,
    loss_terms,
)
from torch_dynest.errors import CurvatureError
from torch_dynest.sandbox import internals
from torch_dynest.sandbox.batches import tensors

Edge = tuple[Node, int]  # an operation, and which of its results


def gauss_newton(
    loss: torch.Tensor, tape: Tape, outputs: list[Any], points: Sequence[Point]
) -> Linear:
    """Jᵀ H J. A product with J is the derivative of Jᵀu in u."""
    cut = _predictions(tape, outputs)
    predictions = [GradientEdge(*edge) for edge in cut]
    dummies = [_zeros_at(*edge).requires_grad_() for edge in cut]
    pulled = recorded_backward(predictions, points, dummies)
    above = _above(cut, tape)
    direct = [i for i, point in enumerate(points) if _edge(point) in above]
    arguments = [*predictions, *(points[i] for i in direct)]
    with _blocked(cut):
        middle = hessian(loss, arguments)

    def seeds(vectors: Vectors) -> Vectors:
        moves = [*backward(pulled, dummies, vectors), *(vectors[i] for i in direct)]
        with _blocked(cut):
            return middle(moves)

    if not direct:
        return Pullback(predictions, points, seeds)

    def multiply(vectors: Vectors) -> Vectors:
        found = seeds(vectors)
        result = list(backward(predictions, points, found[: len(cut)]))
        for i, term in zip(direct, found[len(cut) :], strict=True):
            if term is not None:
                result[i] = term if (other := result[i]) is None else other + term
        return result

    return multiply


def _predictions(tape: Tape, outputs: list[Any]) -> list[Edge]:
    """Where the network ends and the loss begins."""
    if (criterion := find_criterion(tape)) is not None:
        return [_edge(logits_of(criterion))]
    returned = tensors([getattr(output, "logits", output) for output in outputs])
    edges = [_edge(t) for t in returned if t.ndim and t.grad_fn in tape.users]
    fed = set(reachable((node for node, _ in edges), lambda n: (u for u, _ in tape.users[n])))
    # All other terms are penalties. A power is a criterion only where it is one of predictions.
    terms = [t for t in loss_terms(tape) if t in fed or (is_criterion(t) and operation(t) != "Pow")]
    if terms and all(map(is_criterion, terms)) and (len(terms) == 1 or not edges):
        edges = [_edge(logits_of(term)) for term in terms]
    if not edges:
        raise CurvatureError(
            "curvature='ggn' needs the model's predictions, and the loss shows none. Call "
            "model(...) in the loss and have it return them, or use curvature='hessian'."
        )
    return list(dict.fromkeys(edges))


def _above(cut: list[Edge], tape: Tape) -> set[Edge]:
    """All that the loss reaches without passing a prediction."""
    stops = {*cut, (None, 0)}
    starts = [(tape.nodes[0], 0)]
    return set(reachable(starts, lambda e: (n for n in e[0].next_functions if n not in stops)))


@contextmanager
def _blocked(cut: list[Edge]) -> Iterator[None]:
    """Backward passes still read the derivative at a prediction, but carry none beyond it."""

    def drop(result: int, slopes: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(None if i == result else slope for i, slope in enumerate(slopes))

    with ExitStack() as hooks:
        for node, result in cut:
            hooks.enter_context(node.register_prehook(partial(drop, result)))
        yield


def _edge(point: Point) -> Edge:
    edge = point if isinstance(point, GradientEdge) else get_gradient_edge(point)
    return edge.node, edge.output_nr


def _zeros_at(node: Node, result: int) -> torch.Tensor:
    like = internals.output_metadata(node)[result]
    return torch.zeros(output_shape(node, result), dtype=like.dtype, device=like.device)
