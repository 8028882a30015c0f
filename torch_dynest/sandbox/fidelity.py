"""Compares the loss and gradient that are measured with those of the user's code as written.

The second pass has the model's own dtypes and PyTorch's own kernels, and is guarded like any other.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from torch_dynest.sandbox import internals
from torch_dynest.sandbox.guards.tensors import nodes_behind
from torch_dynest.sandbox.losses import Forward
from torch_dynest.sandbox.snapshot import Snapshot

# Relative gaps that rounding explains, of the loss and of the gradient. In half precision a
# gradient near a minimum is mostly rounding.
_ALLOWED = {False: (1e-3, 0.05), True: (0.1, float("inf"))}
_LOSS_FLOOR, _GRADIENT_FLOOR = {False: 1e-5, True: 1e-2}, 1e-4
_SKETCH = 1021  # a prime, so that no layer's rows or columns cancel
_CHANCE = 4  # how many times the gap between two seeds randomness may explain


@dataclass(frozen=True)
class Sample:
    """What one pass gave. It holds no graph, and only a sketch of each parameter's gradient."""

    loss: torch.Tensor
    gradient: list[torch.Tensor]

    @classmethod
    def of(cls, forward: Forward) -> Sample:
        gradient = forward.enclosure.gradient(forward.loss, thorough=True)
        return cls(forward.loss.detach(), list(map(_sketch, gradient)))

    def gaps(self, other: Sample | None = None) -> list[float]:
        """The distance in the loss and then in each parameter's gradient, to `other` or to zero."""
        own = [self.loss, *self.gradient]
        theirs: list[Any] = [0.0] * len(own) if other is None else [other.loss, *other.gradient]
        pairs = zip(own, theirs, strict=True)
        return torch.stack([(a.float() - b).norm().float() for a, b in pairs]).tolist()


def doubt(
    measured: Sample, as_written: Callable[[int], Forward], snapshot: Snapshot, names: Sequence[str]
) -> str:
    """Why the function that is measured may not be the one that is trained, or ''.

    `as_written(0)` is the same pass as the user would run it. Other numbers give other seeds.
    """
    forward = as_written(0)
    if _uses_earlier_results(forward, snapshot):
        return (
            "The loss uses a tensor that was computed from the measured parameters before it was "
            "called. Training differentiates through that tensor, and the readings hold it "
            "constant. Compute it inside the loss or the forward pass."
        )
    is_narrow = _is_narrow(forward.loss)
    written = Sample.of(forward)
    del forward
    (loss_gap, *gaps), (loss, *sizes) = measured.gaps(written), written.gaps()
    for_loss, for_gradient = _ALLOWED[is_narrow]
    loss_room = for_loss * loss + _LOSS_FLOOR[is_narrow]
    room = for_gradient * _length(sizes) + _GRADIENT_FLOOR * max(loss, 1.0)
    if not (loss_gap > loss_room or _length(gaps) > room):
        return ""
    # Two kernels may draw different dropout masks from one seed.
    by_chance = written.gaps(Sample.of(as_written(1)))
    if loss_gap > loss_room + _CHANCE * by_chance[0]:
        finding = f"The loss is {float(measured.loss):.5g} here and {float(written.loss):.5g} there"
    elif _length(gaps) > room + _CHANCE * _length(by_chance[1:]):
        share, worst = _length(gaps) / (_length(sizes) or 1.0), names[gaps.index(max(gaps))]
        finding = f"The gradients differ by {share:.0%}, most in {worst}"
    else:
        return ""
    return (
        f"The function that is measured differs from the one that is trained. {finding}. Readings "
        "run in float32 or wider, with plain formulas in place of fused kernels, and take the "
        "loss's true derivative. Look for code that depends on the dtype or reshapes the gradient."
    )


def _sketch(slope: torch.Tensor) -> torch.Tensor:
    """The sums of entries that lie `_SKETCH` apart, which keep distances roughly."""
    flat = slope.flatten()
    whole = len(flat) - len(flat) % _SKETCH
    return torch.cat([flat[:whole].view(-1, _SKETCH).sum(0), flat[whole:]]) if whole else flat


def _length(parts: Sequence[float]) -> float:
    return sum(part**2 for part in parts) ** 0.5


def _is_narrow(loss: torch.Tensor) -> bool:
    return any(
        output.dtype in (torch.float16, torch.bfloat16)
        for node in nodes_behind([loss.grad_fn])
        for output in internals.output_metadata(node)
    )


def _uses_earlier_results(forward: Forward, snapshot: Snapshot) -> bool:
    enclosure = forward.enclosure
    pairs = [(result(), enclosure.tensors[place]) for place, result in snapshot.results.items()]
    pairs += [(older, enclosure.guard.stand_ins[id(older)]) for older, _ in enclosure.guard.met]
    roots = [
        older.grad_fn
        for older, stand_in in pairs
        if older is not None and id(stand_in) in enclosure.other_leaves
    ]
    measured = set(map(id, snapshot.measured))
    return any(id(getattr(node, "variable", None)) in measured for node in nodes_behind(roots))
