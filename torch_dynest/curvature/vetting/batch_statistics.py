"""Compares the loss under running statistics, as measured, with the loss that training feels.

The two can agree to three digits while their sharpness differs a hundredfold. So where the
gradients part, each loss's curvature along them is compared too, from forward passes alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.overrides import TorchFunctionMode

from torch_dynest.curvature.differences import Restricted, dot, moved, norm, norms
from torch_dynest.curvature.group import has_peers
from torch_dynest.curvature.passes import Passes
from torch_dynest.sandbox.modes import has_running_statistics

_LOSS_GAP = 0.5  # relative to the smaller loss, or to `_SMALL_LOSS`
_SMALL_LOSS = 0.1
_GRADIENT_GAP = 0.5
_CURVATURE_RATIO = 2.0
_STILL = 1e-4  # a gradient this much smaller than the measured one is rounding


@dataclass(frozen=True)
class Comparison:
    """How the two losses differ.

    Attributes:
        gap: A sentence on that, if they differ much.
        still: The parameters that have a gradient only under running statistics.
    """

    gap: str = ""
    still: tuple[str, ...] = ()


def layers_in_training(passes: Passes) -> list[nn.Module]:
    """The layers that train on batch statistics, and are measured with running ones."""
    if passes.objective.mode != "eval" or passes.sharded:
        return []
    modules = passes.objective.loss.model.modules()
    return [m for m in modules if m.training and has_running_statistics(m)]


class _BatchStatistics(TorchFunctionMode):
    """Makes PyTorch's own layers use the batch's statistics, without asking another rank."""

    def __init__(self, layers: Sequence[Any]) -> None:
        super().__init__()
        self.layers = [layer for layer in layers if getattr(layer, "track_running_stats", False)]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is F.batch_norm or func is F.instance_norm:
            mean = args[1] if len(args) > 1 else kwargs.get("running_mean")
            if any(layer.running_mean is mean for layer in self.layers):
                options = {name: kwargs[name] for name in ("weight", "bias", "eps")}
                options["training" if func is F.batch_norm else "use_input_stats"] = True
                return func(args[0], None, None, **options)
        return func(*args, **kwargs)


def compare(passes: Passes, batch: Any, index: int, layers: Sequence[nn.Module]) -> Comparison:
    """Dropout stays off. Among several ranks, a layer in train mode might wait for the others."""
    restricted = partial(Restricted, passes, batch, index, passes.dtype)
    with passes.snapshot.train_mode_of(() if has_peers() else layers):
        return _compare(restricted(), restricted(within=_BatchStatistics(layers), train=True))


def _compare(measured: Restricted, trained: Restricted) -> Comparison:
    passes = measured.passes
    losses = measured, trained
    values, gradients = zip(*map(_value_and_gradient, losses), strict=True)
    is_still = (norms(gradients[1]) < _STILL * norms(gradients[0])).tolist()
    still = tuple(name for name, flag in zip(passes.selection.names, is_still, strict=True) if flag)
    if abs(values[0] - values[1]) > _LOSS_GAP * max(min(map(abs, values)), _SMALL_LOSS):
        return Comparison(
            "The loss is {:.3g} as measured, and {:.3g} in training.".format(*values), still
        )
    lengths = [norm(gradient) for gradient in gradients]
    distance = norm([torch.dist(a, b) for a, b in zip(*gradients, strict=True)])
    if not distance > _GRADIENT_GAP * lengths[1]:
        return Comparison("", still)
    size = norm([weight.to(passes.dtype).norm() for weight in measured.weights])
    # Far enough to stand out from rounding, and near enough for the loss to be a parabola.
    reach = min(0.02 * max(abs(values[1]), 1e-3) / max(lengths), 0.01 * size)
    rises = [0.0, 0.0]
    for direction, length in zip(gradients, lengths, strict=True):
        if length:
            weights = moved(measured.weights, direction, reach / length)
            for i, loss in enumerate(losses):
                line = values[i] + reach / length * dot(gradients[i], direction)
                rises[i] = max(rises[i], abs(float(loss.run(weights).loss.detach()) - line))
            del weights
    rounding = 16 * torch.finfo(torch.float32).eps * max(map(abs, values))
    if not max(rises) > _CURVATURE_RATIO * (min(rises) + rounding):
        return Comparison("", still)
    curvatures = (2 * rise / reach**2 for rise in rises)
    gap = "Along the gradient, the curvature is about {:.2g} as measured, and {:.2g} in training."
    return Comparison(gap.format(*curvatures), still)


def _value_and_gradient(loss: Restricted) -> tuple[float, list[torch.Tensor]]:
    forward = loss.run(loss.weights)
    return float(forward.loss.detach()), forward.gradient()
