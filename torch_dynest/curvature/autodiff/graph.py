"""One batch's products: the gradient's graph is built once and run backward often."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import torch

from torch_dynest.curvature.autodiff.products import (
    LARGE,
    Linear,
    Point,
    Pullback,
    Take,
    Vectors,
    gradient,
    hessian,
)
from torch_dynest.curvature.autodiff.tape import Tape
from torch_dynest.curvature.factored.criteria import Root
from torch_dynest.curvature.factored.fisher import empirical_fisher
from torch_dynest.curvature.factored.gauss_newton import gauss_newton
from torch_dynest.curvature.memory import CACHED_ELEMENTS, is_out_of_memory
from torch_dynest.errors import CurvatureError
from torch_dynest.sandbox.isolation import recording
from torch_dynest.sandbox.losses import Forward

T = TypeVar("T")
_FEWEST_MAPPED = 3  # for fewer vectors, setting up vmap costs more than it saves
_NO_BATCHING_RULE = "There is a performance drop"  # vmap is then a loop that warns at every call

USE_DIFFERENCES = (
    "Pass backend='finite_difference', which needs first derivatives only, or leave the "
    "parameters before it out with params=."
)


@dataclass
class Traits:
    """What was learnt about graphs of one signature."""

    vmap: bool | None = None  # None: not tried yet


class Graph:
    """One batch's loss, and its second derivatives at parameters or at activations."""

    def __init__(self, forward: Forward, matrix: str = "hessian") -> None:
        self.loss, self.leaves = forward.loss, forward.leaves
        self.outputs = [] if matrix == "hessian" else forward.outputs  # logits are large
        self.enclosure = forward.enclosure if forward.enclosure.is_bound else None
        self.tape = Tape(self.loss, self.leaves)
        self.matrix = matrix
        self.fisher: Root | None = None  # its maker sets it, for the empirical Fisher matrix
        self.traits = Traits()
        self.elements = 0
        self._derived: dict[Hashable, Any] = {}
        self._curvatures: dict[Hashable, Linear] = {}

    @cached_property
    def value(self) -> float:
        return float(self.loss.detach())

    def derived(self, name: Hashable, find: Callable[[], T]) -> T:
        """Something that is computed once, and lives exactly as long as this graph."""
        if name not in self._derived:
            with recording():
                self._derived[name] = find()
        return self._derived[name]

    def multiply(self, vectors: Sequence[torch.Tensor]) -> Vectors:
        """The product with k vectors, given as one (k, *shape) tensor a parameter."""
        return self.mapped(self.curvature("parameters", self.leaves), vectors)

    def add_product(
        self, vectors: Sequence[torch.Tensor], sums: Sequence[torch.Tensor], weight: float
    ) -> None:
        """Add `weight` times the product to `sums`, large parameters as soon as they are made."""
        linear, count = self.curvature("parameters", self.leaves), len(vectors[0])
        if self._maps(count) or not isinstance(linear, Pullback) or not self._has_large_leaves:
            return add_all(sums, self.mapped(linear, vectors), weight)
        with _naming_missing_derivatives():
            for i in range(count):
                linear.stream(self._row(vectors, i), _adder([s[i] for s in sums], weight))

    def add_gradient(self, sums: Sequence[torch.Tensor], weight: float, *, again: bool) -> None:
        """If it is to be differentiated `again`, the same pass builds the products' graph."""
        take = _adder(sums, weight)
        if again and self.matrix == "hessian" and "parameters" not in self._curvatures:
            self._keep("parameters", lambda: hessian(self.loss, self.leaves, take))
        elif self.enclosure is not None:  # a custom backward may add to `.grad` by itself
            add_all(sums, self.enclosure.gradient(self.loss, retain=True), weight)
        else:
            gradient(self.loss, self.leaves, take)

    def curvature(self, name: Hashable, points: Sequence[Point]) -> Linear:
        """The matrix of second derivatives between `points`, as a function of one vector."""
        if (root := self.fisher) is not None:
            return self._keep(name, lambda: empirical_fisher(self.loss, root, points))
        if self.matrix == "ggn":
            return self._keep(
                name, lambda: gauss_newton(self.loss, self.tape, self.outputs, points)
            )
        return self._keep(name, lambda: hessian(self.loss, points))

    def _keep(self, name: Hashable, build: Callable[[], Linear]) -> Linear:
        if name not in self._curvatures:
            if self.elements > CACHED_ELEMENTS:  # each is as large as the forward pass
                self._curvatures.clear()
            with recording():
                self._curvatures[name] = build()
        return self._curvatures[name]

    def mapped(self, linear: Linear, vectors: Sequence[torch.Tensor]) -> Vectors:
        """Apply `linear` along the vectors' first axis: under `vmap`, or else in a loop."""
        with _naming_missing_derivatives():
            if self._maps(len(vectors[0])):
                result = self._try(linear, self._aligned(vectors))
                if result is not None:
                    return result
            results = [linear(self._row(vectors, i)) for i in range(len(vectors[0]))]
        return [_stacked(column) for column in zip(*results, strict=True)]

    def _maps(self, count: int) -> bool:
        return count >= _FEWEST_MAPPED and self.traits.vmap is not False

    @cached_property
    def _has_large_leaves(self) -> bool:
        return any(leaf.numel() >= LARGE for leaf in self.leaves)

    def _row(self, vectors: Sequence[torch.Tensor], i: int) -> Sequence[torch.Tensor]:
        return self._aligned([vector[i] for vector in vectors])

    def _aligned(self, vectors: Sequence[torch.Tensor]) -> Sequence[torch.Tensor]:
        """Pairs of reals can be viewed as complex numbers only at even places in their storage."""
        if "ViewAsComplex" not in self.tape.operations:
            return vectors
        return [vector.clone(memory_format=torch.contiguous_format) for vector in vectors]

    def _try(self, linear: Linear, vectors: Sequence[torch.Tensor]) -> Vectors | None:
        """It can fail after it has worked: another map reaches other operations."""
        try:
            if self.traits.vmap:
                return _vmapped(linear, vectors)
            # Recorded and not raised: PyTorch leaks the result of a call whose warning raises.
            with warnings.catch_warnings(record=True) as caught:
                warnings.filterwarnings("always", _NO_BATCHING_RULE)
                result = _vmapped(linear, vectors)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            self.traits.vmap = False
            return None
        self.traits.vmap = not any(_NO_BATCHING_RULE in str(item.message) for item in caught)
        return result


def add_all(sums: Sequence[torch.Tensor], terms: Vectors, weight: float) -> None:
    for total, term in zip(sums, terms, strict=True):
        if term is not None:
            total.add_(term, alpha=weight)


def _adder(sums: Sequence[torch.Tensor], weight: float) -> Take:
    return lambda place, term: sums[place].add_(term, alpha=weight)


@contextmanager
def _naming_missing_derivatives() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        missing = re.search(r"derivative for '?([\w:]+)'? is not implemented", str(error))
        if missing is None and not isinstance(error, NotImplementedError):
            raise
        what = missing[1] if missing else f"a step of the backward pass ({str(error)[:120]})"
        raise CurvatureError(
            f"PyTorch has no derivative for {what}, so the operation behind it has no "
            f"second derivative. {USE_DIFFERENCES}"
        ) from error


def _vmapped(linear: Linear, vectors: Sequence[torch.Tensor]) -> Vectors:
    present: list[bool] = []

    def dense(*single: torch.Tensor) -> list[torch.Tensor]:
        results = linear(single)
        present[:] = [result is not None for result in results]
        return [single[0].new_zeros(()) if result is None else result for result in results]

    results = torch.func.vmap(dense)(*vectors)
    return [result if keep else None for result, keep in zip(results, present, strict=True)]


def _stacked(column: Sequence[Any]) -> torch.Tensor | None:
    if column[0] is None:
        return None
    dense = [item.to_dense() for item in column]
    return dense[0][None] if len(dense) == 1 else torch.stack(dense)
