"""Splits a batch's loss into its examples' losses, for the empirical Fisher matrix.

The graph only suggests splits. One is taken if it gives the same gradients as running the loss
on a few of the examples alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Protocol

import torch
from torch.autograd.graph import GradientEdge

from torch_dynest.curvature.autodiff.products import Vectors, backward
from torch_dynest.curvature.autodiff.tape import Node, Tape, operation, output_shape, reachable
from torch_dynest.curvature.factored.criteria import Root, is_linear
from torch_dynest.curvature.factored.rows import Rows
from torch_dynest.curvature.memory import is_out_of_memory
from torch_dynest.curvature.precision import tolerance as allowed_error
from torch_dynest.curvature.verdicts import Verdicts
from torch_dynest.errors import CurvatureError
from torch_dynest.sandbox.batches import example_axes, tensors
from torch_dynest.sandbox.cutting import part

_REFUSAL = (
    "curvature='empirical_fisher' needs each example's own loss, and this loss was not found to "
    "be the sum or the mean of those: its examples interact{}, or are taken apart in an unusual "
    "way. Use {}curvature='ggn', or pass batches of one example each."
)
_ALIKE = 1e-4  # relative errors that differ by less tell no two splits apart


@dataclass(frozen=True)
class _Term:
    """A tensor that is reduced into the loss, and the loss's derivative in it by that way alone."""

    edge: GradientEdge
    slope: torch.Tensor


@dataclass(frozen=True)
class _Split:
    """`rows` has one entry a term: `None` for a penalty, which every example's loss holds.

    `weighting` is 'mean', 'sum', or the term whose slopes count each example's targets.
    """

    examples: int
    rows: tuple[Rows | None, ...]
    weighting: str | int = "mean"

    def weights(self, terms: list[_Term]) -> torch.Tensor:
        if isinstance(self.weighting, str):
            each = 1 / self.examples if self.weighting == "mean" else 1.0
            return terms[0].slope.new_full((self.examples,), each)
        rows = self.rows[self.weighting]
        assert rows is not None
        counts = rows.grouped(terms[self.weighting].slope[None])[0].flatten(1).sum(1).abs()
        return counts / counts.sum().clamp(min=torch.finfo(counts.dtype).tiny)

    def seeds(
        self, terms: list[_Term], own: torch.Tensor, shared: torch.Tensor
    ) -> list[torch.Tensor]:
        """The slopes, times `own` (k, examples) by example, or `shared` (k,) for a penalty."""
        return [
            term.slope * (rows.spread(own) if rows else shared.view(-1, *[1] * term.slope.ndim))
            for term, rows in zip(terms, self.rows, strict=True)
        ]


class _Pass(Protocol):
    @property
    def loss(self) -> torch.Tensor: ...

    @property
    def leaves(self) -> list[torch.Tensor]: ...


def fisher_root(
    forward: _Pass,
    tape: Tape,
    batch: Any,
    run: Callable[..., _Pass],
    verdicts: Verdicts,
    precision: str,
) -> Root:
    """Its column for example i is √wᵢ times the slope of lᵢ. `run(batch)` is a forward pass."""
    tolerance = allowed_error(precision, 1e-2)
    is_single = all(count == 1 for count, _ in example_axes(batch)[:1])
    if is_single or not bool(forward.loss.isfinite()):  # that is left out or refused elsewhere
        terms = [_Term(GradientEdge(tape.nodes[0], 0), torch.ones_like(forward.loss))]
        split = _Split(1, (None,))
    elif tape.has_batch_statistics:
        raise CurvatureError(_REFUSAL.format(" through batch statistics", "mode='eval' or "))
    else:
        terms = _terms(forward.loss)
        key = ("example losses", tape.signature, *(t.shape for t in tensors(batch)))
        splits = verdicts.recent(key, list[_Split])
        # Splits that agreed on one batch, where all were equally long, may differ on the next.
        if not splits or not _agree([split.weights(terms) for split in splits]):
            # Dropout gives a part of the batch other masks than the whole.
            splits[:] = _proven(forward, batch, run, tolerance) or _proven(
                run(batch, train=False), batch, lambda piece: run(piece, train=False), tolerance
            )
        if not splits or not _fits(splits[0], terms):
            raise CurvatureError(_REFUSAL.format("", ""))
        split = splits[0]
    roots = split.weights(terms).sqrt()
    inverses = torch.where(roots > 0, 1 / roots, 0.0)

    def apply(signs: torch.Tensor) -> list[torch.Tensor]:
        return split.seeds(terms, signs[..., 0] * inverses, (signs[..., 0] * roots).sum(1))

    return Root([term.edge for term in terms], apply, (split.examples, 1), 1)


def _agree(weights: list[torch.Tensor]) -> bool:
    return all(torch.allclose(other, weights[0], rtol=_ALIKE) for other in weights[1:])


def _fits(split: _Split, terms: list[_Term]) -> bool:
    pairs = zip(split.rows, terms, strict=False)
    return len(split.rows) == len(terms) and all(
        not r or r.shape == t.slope.shape for r, t in pairs
    )


def _reductions(loss: torch.Tensor) -> Iterator[tuple[Node, GradientEdge]]:
    """Each operation that makes a number of a tensor, with what that is a linear function of."""

    def inputs(node: Node) -> list[GradientEdge]:
        return [GradientEdge(*edge) for edge in node.next_functions if edge[0] is not None]

    def is_number(edge: GradientEdge) -> bool:
        return bool(edge.node.next_functions) and torch.Size(_shape(edge)).numel() == 1

    for node in reachable([loss.grad_fn], lambda n: (e.node for e in inputs(n) if is_number(e))):
        for edge in inputs(node):
            if not is_number(edge):
                while is_linear(edge.node) and len(below := inputs(edge.node)) == 1:
                    edge = below[0]
                yield node, edge


def _terms(loss: torch.Tensor) -> list[_Term]:
    terms = []
    for node, edge in _reductions(loss):
        number = GradientEdge(node, 0)
        factor = backward([loss], [number], [torch.ones_like(loss)])
        (slope,) = backward([number], [edge], factor)
        terms.append(_Term(edge, loss.new_zeros(_shape(edge)) if slope is None else slope))
    return terms


def _shape(edge: GradientEdge) -> tuple[int, ...]:
    return output_shape(edge.node, edge.output_nr)


def _proven(
    forward: _Pass, batch: Any, run: Callable[[Any], _Pass], tolerance: float
) -> list[_Split]:
    """The splits that fit the experiment best, if any does."""
    terms = _terms(forward.loss)
    for examples, axis in example_axes(batch):

        def alone(start: int, stop: int, examples: int = examples, axis: int = axis) -> _Pass:
            return run(part(batch, examples, axis, start, stop))

        try:
            for rows in _layouts(terms, examples, alone(0, 1).loss) if examples > 1 else ():
                counted = [place for place, found in enumerate(rows) if found]
                choices: list[str | int] = ["mean", "sum", *counted]
                splits = [_Split(examples, rows, weighting) for weighting in choices]
                errors = _errors(forward, terms, splits, alone)
                if (least := min(errors)) <= tolerance:
                    return [s for s, e in zip(splits, errors, strict=True) if e <= least + _ALIKE]
        except Exception as error:
            if is_out_of_memory(error):
                raise  # any other says that this was not the examples' axis
    return []


def _layouts(
    terms: list[_Term], examples: int, single: torch.Tensor
) -> list[tuple[Rows | None, ...]]:
    """A term that is as large for a `single` example's loss is a penalty."""
    constant = {(operation(edge.node), _shape(edge)) for _, edge in _reductions(single)}
    layouts = []
    for axis, interleaved in product((0, 1), (False, True)):
        rows: list[Rows | None] = []
        for term in terms:
            shape = tuple(term.slope.shape)
            if (operation(term.edge.node), shape) in constant:
                rows.append(None)
            else:
                own = min(axis, len(shape) - 1)
                rows.append(Rows(shape, (own,), examples, interleaved and shape[own] > examples))
        # Where all terms pass for penalties, the cut has taken nothing from the loss.
        if any(rows) and all(found.count % examples == 0 for found in rows if found):
            layouts.append(tuple(rows))
    return list(dict.fromkeys(layouts))


def _errors(
    forward: _Pass, terms: list[_Term], splits: list[_Split], alone: Callable[..., _Pass]
) -> list[float]:
    """How far each split is from the gradients of one example alone, and of half of them."""
    weights = torch.stack([split.weights(terms) for split in splits])
    examples, edges = splits[0].examples, [term.edge for term in terms]
    # The example with the most targets tells the weightings apart, if any does.
    heaviest = int(weights[min(2, len(weights) - 1)].argmax())
    middle, errors = examples // 2, list[torch.Tensor]()
    halves = [(middle, examples), (0, middle)]
    for start, stop in [(heaviest, heaviest + 1), *(halves if heaviest < middle else halves[::-1])]:
        if len(errors) == 2:
            break
        piece = alone(start, stop)
        if not bool(piece.loss.isfinite()):  # it holds no targets
            continue
        truth = backward([piece.loss], piece.leaves, [torch.ones_like(piece.loss)])
        chosen = weights.new_zeros(1, examples)
        chosen[:, start:stop] = 1
        one = weights.new_ones(1)
        own = [seed[0] for seed in splits[0].seeds(terms, chosen, 0 * one)]
        shared = [seed[0] for seed in splits[0].seeds(terms, 0 * chosen, one)]
        shares = weights[:, start:stop].sum(1)
        shares[1] = 1  # a sum's parts simply add up
        if not all(splits[0].rows):
            truth = _less(truth, backward(edges, forward.leaves, shared))
            shares[1] = torch.nan  # it would hold the penalty once for each example
        errors.append(_distances(backward(edges, forward.leaves, own), truth, shares))
        del piece, truth
    if not errors:
        return [torch.inf] * len(splits)
    return torch.stack(errors).nan_to_num(torch.inf).amax(0).tolist()


def _less(vectors: Vectors, others: Vectors) -> Vectors:
    pairs = zip(vectors, others, strict=True)
    return [a if b is None else -b if a is None else a - b for a, b in pairs]


def _distances(found: Vectors, truth: Vectors, factors: torch.Tensor) -> torch.Tensor:
    """‖found - factor truth‖ / ‖found‖ for each of the factors."""

    def length(parts: Sequence[torch.Tensor | None]) -> torch.Tensor:
        return torch.stack(
            [factors.new_zeros(()), *(p.norm() for p in parts if p is not None)]
        ).norm()

    def gap(a: torch.Tensor | None, b: torch.Tensor | None, factor: torch.Tensor) -> Any:
        return length(_less([a], [None if b is None else factor * b]))

    pairs = list(zip(found, truth, strict=True))
    gaps = torch.stack([length([gap(a, b, factor) for a, b in pairs]) for factor in factors])
    return gaps / length(found).clamp(min=torch.finfo(gaps.dtype).tiny)
