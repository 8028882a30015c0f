"""Rules for slopes whose derivative PyTorch makes NaN where the true one is finite.

That is mostly at zeros, which are common and add no curvature: a padded or dead row, or an example
that a focal loss has got entirely right.
"""

from __future__ import annotations

import torch
import torch.nn.functional as F

from torch_dynest.curvature.autodiff.slopes import Rule, Slopes, Stated
from torch_dynest.curvature.autodiff.tape import Node, operands, operation, reachable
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
    if not isinstance(power, float) or not 0 < power < 2 or given.is_complex():
        return slopes
    if power <= 1:
        return _root(node, slopes, given, power)

    def derivative(x: torch.Tensor, g: torch.Tensor, vector: torch.Tensor) -> Slopes:
        weight = power * (power - 1) * vector * g
        bend = (weight * x ** (power - 2)).masked_fill(weight == 0, 0)
        return bend, power * x ** (power - 1) * vector

    return Stated.apply(slopes, derivative, internals.saved(node, "self"), given)


def _root(node: Node, slopes: Slopes, given: torch.Tensor, power: float = 0.5) -> Slopes:
    """Its slope at zero is infinite, but a ReLU before it passes none on. `LPPool` ends so."""
    factors = reachable(operands(node), lambda n: operands(n) if operation(n) == "Mul" else ())
    if "Relu" not in map(operation, factors):
        return slopes
    is_square_root = operation(node) == "Sqrt"
    x = internals.saved(node, "result") ** 2 if is_square_root else internals.saved(node, "self")
    return [given * power * x.masked_fill(x == 0, 1) ** (power - 1) * (x != 0)]


def _mish(node: Node, slopes: Slopes, given: torch.Tensor) -> Slopes:
    """PyTorch's takes an exponential that overflows, long after the slope has reached 1."""
    x = internals.saved(node, "self")
    gate = F.softplus(x).tanh()
    return [given * (gate + x * x.sigmoid() * (1 - gate.square()))]


FINITE: dict[str, Rule] = {
    **dict.fromkeys(NORMS, _norm),
    "Pow": _power,
    "Sqrt": _root,
    "Mish": _mish,
}
