"""Rules for slopes that take less time or memory to differentiate than PyTorch's."""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F

from torch_dynest.curvature.autodiff.slopes import Rule, Slopes, Stated
from torch_dynest.curvature.autodiff.tape import Node, operation
from torch_dynest.sandbox import internals

MANY_LOGITS = 2**16
MANY_ACTIVATIONS = 2**14  # with fewer, a rule costs more than it saves


def _likelihood(node: Node, slopes: Slopes, given: torch.Tensor) -> Slopes:
    """It is linear, yet PyTorch would make zeros as large as the logits for its derivative."""
    return slopes if given.requires_grad else [slopes[0].detach(), *slopes[1:]]


def _log_softmax(node: Node, slopes: Slopes, given: torch.Tensor) -> Slopes:
    """The slope is g - p Σg. Where g is constant, only its sums need to be kept."""
    if given.requires_grad or given.numel() < MANY_LOGITS:
        return slopes
    factors = -given.sum(internals.saved_axes(node), keepdim=True)

    def derivative(logs: torch.Tensor, vector: torch.Tensor) -> Slopes:
        return [logs.exp().mul_(factors) * vector]

    return Stated.apply(slopes, derivative, internals.saved(node, "result"))


def _activation(node: Node, slopes: Slopes, given: torch.Tensor) -> Slopes:
    """The slope is g f'(x). PyTorch would work out f' and g f'' anew in each product."""
    x = internals.saved(node, "self")
    if x.numel() < MANY_ACTIVATIONS or x.dtype != given.dtype or x.is_complex():
        return slopes
    point = x.detach().requires_grad_()
    if operation(node) == "Gelu":
        value = F.gelu(point, approximate=internals.saved(node, "approximate"))
    else:
        value = F.silu(point)
    (first,) = torch.autograd.grad(value, point, torch.ones_like(value), create_graph=True)
    (second,) = torch.autograd.grad(first, point, given.detach())
    return [given * first.detach() + (x - point.detach()) * second]


def _convolution(node: Node, slopes: Slopes, given: torch.Tensor) -> Slopes:
    """The input's slope as a transposed convolution, whose derivative has kernels of its own.

    PyTorch's takes a convolution with a filter as large as the image, one group at a time, and
    does so even for a weight that is frozen.
    """
    if internals.saved(node, "transposed"):
        return slopes
    weight, groups = internals.saved(node, "weight"), internals.saved(node, "groups")
    axes = weight.ndim - 2
    stride, padding, dilation = (
        (list(internals.saved(node, name)) * axes)[:axes]
        for name in ("stride", "padding", "dilation")
    )
    margins = [
        (size + 2 * padding[axis] - dilation[axis] * (weight.shape[2 + axis] - 1) - 1)
        % stride[axis]
        for axis, size in enumerate(slopes[0].shape[2:])
    ]
    slope = torch.convolution(given, weight, None, stride, padding, dilation, True, margins, groups)
    return [slope, *slopes[1:]]


def _batch_norm(node: Node, slopes: Slopes, given: torch.Tensor) -> Slopes:
    """Each second derivative is a sum of four tensors with one coefficient a channel."""
    inputs, gain = internals.saved(node, "input"), internals.saved(node, "weight")
    if gain is None or not given.dtype == gain.dtype == inputs.dtype or not inputs.numel():
        return slopes
    axes, count = [0, *range(2, inputs.ndim)], inputs.numel() // len(gain)
    shape = (-1, *[1] * (inputs.ndim - 2))
    training, gain_moves = internals.saved(node, "training"), slopes[1] is not None

    def total(tensor: torch.Tensor) -> torch.Tensor:
        return tensor.sum(axes).view(shape)

    with torch.no_grad():
        if training:
            mean = total(inputs) / count
            variance = total((inputs - mean).square_()) / count
            mean_g, mean_gx = total(given) / count, total((inputs - mean).mul_(given)) / count
        else:
            mean = internals.saved(node, "running_mean").view(shape)
            variance = internals.saved(node, "running_var").view(shape)
        eps = internals.saved(node, "eps" if internals.has_saved(node, "eps") else "epsilon")
        scale = (variance + eps).rsqrt()

    def derivative(x: Any, gain: Any, g: Any, u: Any, a: Any, b: Any) -> Slopes:
        """u, a and b go with the slopes in the input, the gain and the bias."""
        u, factor = torch.zeros_like(g) if u is None else u, gain.view(shape) * scale
        if not training and not gain_moves and b is None:
            return None, None, factor * u
        a = torch.zeros_like(scale) if a is None else a.view(shape) * scale
        b = torch.zeros_like(scale) if b is None else b.view(shape)
        x, overlap = x - mean, total(u * g)
        if not training:
            return a * g, (scale * overlap).flatten(), _combined(b, (factor, u), (a, x))
        # With P z = z - mean(z) - x mean(z x) / variance, the input's slope is factor P g.
        mean_u, tilt_u = total(u) / count, total(u * x) * scale**2 / count
        tilt_g = mean_gx * scale**2
        overlap = overlap - count * (mean_u * mean_g + tilt_u * mean_gx)  # now uᵀ P g
        of_u, of_g = -factor * tilt_g, a - factor * tilt_u  # the coefficients of P u and P g
        of_x = -(of_u * tilt_u + of_g * tilt_g + factor * scale**2 * overlap / count)
        return (
            _combined(-(of_u * mean_u + of_g * mean_g), (of_u, u), (of_g, g), (of_x, x)),
            (scale * overlap).flatten(),
            _combined(b - factor * mean_u, (factor, u), (a - factor * tilt_u, x)),
        )

    return Stated.apply(slopes, derivative, inputs, gain, given)


def _combined(total: torch.Tensor, *terms: tuple[torch.Tensor, torch.Tensor]) -> torch.Tensor:
    for coefficient, tensor in terms:
        total = torch.addcmul(total, coefficient, tensor)
    return total


LEAN: dict[str, Rule] = {
    "NllLoss": _likelihood,
    "NllLoss2D": _likelihood,
    "LogSoftmax": _log_softmax,
    "Gelu": _activation,
    "Silu": _activation,
    "Convolution": _convolution,
    "NativeBatchNorm": _batch_norm,
    "CudnnBatchNorm": _batch_norm,
}
