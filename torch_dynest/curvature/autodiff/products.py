"""Pearlmutter's trick: H v is the derivative of gᵀv, so it is one more backward pass.

Autograd holds each parameter's derivative until its pass is over, which takes a whole vector.
Here a large one is taken out of the pass wherever a term of it is made, and then freed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import get_gradient_edge

from torch_dynest.curvature.autodiff.finite_slopes import FINITE
from torch_dynest.curvature.autodiff.lean_slopes import LEAN
from torch_dynest.curvature.autodiff.slopes import restated
from torch_dynest.curvature.autodiff.tape import RESHAPES, Node, operands, operation, reachable
from torch_dynest.sandbox.isolation import recording, true_float32

Point = Any  # a parameter, or the GradientEdge at which an activation was made
Vectors = Sequence[torch.Tensor | None]  # one tensor a point; None is zero
Linear = Callable[[Vectors], Vectors]
Take = Callable[[int, torch.Tensor], Any]  # gets a point's place, and one term of its derivative

LARGE = 2**16  # elements; a smaller parameter is not worth a hook
_LAYOUTS = RESHAPES | {"T", "Transpose", "Permute", "Expand", "ToCopy"}


@contextmanager
def plain_arithmetic(device: torch.device) -> Iterator[None]:
    """Set the user's `no_grad`, autocast and TF32 aside."""
    with recording(), torch.autocast(device.type, enabled=False), true_float32(device):
        yield


def backward(
    outputs: Sequence[Any], points: Sequence[Point], vectors: Vectors, **options: bool
) -> Vectors:
    """The vector-Jacobian product, where any output or vector may be zero."""
    pairs = [
        (output, vector)
        for output, vector in zip(outputs, vectors, strict=True)
        if output is not None and vector is not None and getattr(output, "requires_grad", True)
    ]
    if not pairs:
        return [None] * len(points)
    sources, seeds = zip(*pairs, strict=True)
    return torch.autograd.grad(
        sources, points, seeds, retain_graph=True, allow_unused=True, **options
    )


def recorded_backward(outputs: Sequence[Any], points: Sequence[Point], seeds: Vectors) -> Vectors:
    """Jᵀ `seeds`, with a graph. Its derivative in the seeds is J, which needs no forward mode."""
    with restated(_below(outputs), FINITE):
        return backward(outputs, points, seeds, create_graph=True)


class Pullback:
    """A linear map whose last step is a backward pass from `outputs` to `points`.

    Args:
        seeds: Makes that pass's vectors, one an output, from those that the map is given.
    """

    def __init__(self, outputs: Sequence[Any], points: Sequence[Point], seeds: Linear) -> None:
        self.outputs, self.points, self.seeds = outputs, points, seeds

    def __call__(self, vectors: Vectors) -> Vectors:
        return backward(self.outputs, self.points, self.seeds(vectors))

    def stream(self, vectors: Vectors, take: Take, **options: bool) -> None:
        """Hand the result to `take`, in terms that add up to it."""
        seeds = self.seeds(vectors)
        with ExitStack() as hooks:
            for node, outlets in self._outlets:
                hooks.enter_context(node.register_hook(partial(_divert, outlets, take)))
            rest = backward(self.outputs, self.points, seeds, **options)
        for place, term in enumerate(rest):
            if term is not None:
                take(place, term)

    @cached_property
    def _outlets(self) -> list[tuple[Node, list[_Outlet]]]:
        if not all(isinstance(point, torch.Tensor) and point.is_leaf for point in self.points):
            return []
        places = {
            get_gradient_edge(point).node: place
            for place, point in enumerate(self.points)
            if point.numel() >= LARGE
        }
        below = _below(self.outputs) if places else []
        nodes = [node for node in below if operation(node) not in _LAYOUTS]
        return [(node, found) for node in nodes if (found := list(_outlets_of(node, places)))]


def gradient(loss: torch.Tensor, points: Sequence[Point], take: Take, **options: bool) -> None:
    """Hand the gradient to `take`, in terms that add up to it."""
    Pullback([loss], points, list).stream([torch.ones_like(loss)], take, **options)


def hessian(loss: torch.Tensor, points: Sequence[Point], take: Take | None = None) -> Pullback:
    """It holds where the gradient was made, and not its values. Those go to `take`."""
    places, edges = [], []

    def note(place: int, term: torch.Tensor) -> None:
        if term.requires_grad:
            # Before PyTorch 2.9, an edge does not keep a node that is written in Python alive.
            held = term.view_as(term) if isinstance(term.grad_fn, BackwardCFunction) else term
            places.append(place)
            edges.append(get_gradient_edge(held))
        if take is not None:
            take(place, term.detach())

    with restated(_below([loss]), LEAN | FINITE):
        gradient(loss, points, note, create_graph=True)
    return Pullback(edges, points, lambda vectors: [vectors[place] for place in places])


def _below(outputs: Sequence[Any]) -> list[Node]:
    roots = [getattr(o, "node", None) or getattr(o, "grad_fn", None) for o in outputs]
    return reachable(roots, operands)


class _Outlet(NamedTuple):
    """An operand that is a large parameter, but for the changes of layout on the way."""

    position: int
    layouts: list[Node]
    place: int


def _outlets_of(node: Node, places: dict[Node, int]) -> Iterator[_Outlet]:
    for position, (child, _) in enumerate(node.next_functions):
        layouts = []
        while child is not None and operation(child) in _LAYOUTS:
            layouts.append(child)
            child = child.next_functions[0][0]
        if child in places:
            yield _Outlet(position, layouts, places[child])


def _divert(outlets: list[_Outlet], take: Take, terms: Any, _: Any) -> tuple[Any, ...]:
    terms = list(terms)
    for position, layouts, place in outlets:
        term, terms[position] = terms[position], None
        if term is not None:
            for node in layouts:
                term = node(term)
            take(place, term)
    return tuple(terms)
