"""Rules for slopes whose derivative PyTorch makes NaN at zero.

Such zeros are common, and add no curvature: a padded or dead row, or an example that a focal loss
has got entirely right.
"""

from __future__ import annotations

import torch

from torch_dynest.curvature.autodiff.slopes import Rule, Slopes, Stated
from torch_dynest.curvature.autodiff.tape import Node, operation
from torch_dynest.sandbox import internals

NORMS = frozenset({"LinalgVectorNorm", "Norm", "Dist", "Std"})


def _norm(node: Node, slopes: Slopes, given: torch.Tensor) -> Slopes:
    """The slope is g x / |x|, and none at zero. A deviation is a norm of the centred values."""
    x = internals.saved(node, "self") - internals.saved(node, "other", 0)
    size = internals.saved(node, "result")
    if x.is_complex() or x.dtype != size.dtype or not x.ndim or not x.numel():
        return slopes
    axes = [axis % x.ndim for axis in internals.saved_axes(node, None) or range(x.ndim)]
    if operation(node) == "Std":
        correction = internals.saved(node, "correction")
        degrees = x.numel() / size.numel() - (1 if correction is None else correction)
        x = (x - x.mean(axes, keepdim=True)) / degrees
    elif internals.saved(node, "p" if internals.has_saved(node, "p") else "ord") not in (2, None):
        return slopes
    scale = given / size.masked_fill(size == 0, torch.inf)
    slope = x * scale.reshape([1 if i in axes else n for i, n in enumerate(x.shape)])
    return [
        None if theirs is None else (sign * slope).sum_to_size(theirs.shape)
        for sign, theirs in zip((1, -1), slopes, strict=False)
    ]


def _power(node: Node, slopes: Slopes, given: torch.Tensor) -> Slopes:
    """Between 1 and 2, a power's curvature at zero is infinite. Times zero, it is none."""
    power = internals.saved(node, "exponent", None)
    if not isinstance(power, float) or not 1 < power < 2 or given.is_complex():
        return slopes

    def derivative(x: torch.Tensor, g: torch.Tensor, vector: torch.Tensor) -> Slopes:
        weight = power * (power - 1) * vector * g
        bend = (weight * x ** (power - 2)).masked_fill(weight == 0, 0)
        return bend, power * x ** (power - 1) * vector

    return Stated.apply(slopes, derivative, internals.saved(node, "self"), given)


FINITE: dict[str, Rule] = {**dict.fromkeys(NORMS, _norm), "Pow": _power}
