"""Squares of norms, taken without the root.

Autograd gives a norm no slope at zero, so the square of one has no curvature there. That is just
where a penalty on the distance from the pretrained weights starts.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from torch_dynest.sandbox.internals import Missing, saved, saved_axes


def _magnitudes(x: torch.Tensor) -> torch.Tensor:
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def _of_norm(node: Any, order: str) -> torch.Tensor | None:
    if saved(node, order) not in (2, None):
        return None
    axes = saved_axes(node, None) or None
    return _magnitudes(saved(node, "self") - saved(node, "other", 0)).sum(axes)


def _of_deviation(node: Any) -> torch.Tensor:
    return saved(node, "self").var(saved_axes(node) or None, correction=saved(node, "correction"))


_SQUARES: dict[str, Callable[[Any], torch.Tensor | None]] = {
    "LinalgVectorNormBackward0": partial(_of_norm, order="ord"),
    "NormBackward0": partial(_of_norm, order="p"),
    "NormBackward1": partial(_of_norm, order="p"),
    "DistBackward0": partial(_of_norm, order="p"),
    "StdBackward0": _of_deviation,
    "AbsBackward0": lambda node: _magnitudes(saved(node, "self")),
}


def _smoothly(function: Callable[..., Any], is_square: Callable[..., bool]) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        node = getattr(args[0], "grad_fn", None) if args else None
        rule = _SQUARES.get(type(node).__name__)
        if rule is not None and is_square(*args, *kwargs.values()):
            try:
                if (square := rule(node)) is not None:
                    return square.reshape(args[0].shape)
            except Missing:
                pass  # the vetting points out a norm that is left at zero
        return function(*args, **kwargs)

    return call


def _is_second_power(base: Any, exponent: Any = 2, *more: Any) -> bool:
    return not more and isinstance(exponent, (int, float)) and exponent == 2


def _is_with_itself(first: Any, second: Any, *more: Any) -> bool:
    return not more and first is second


_POWERS = (torch.pow, torch.Tensor.pow, torch.Tensor.__pow__, torch.square, torch.Tensor.square)
_PRODUCTS = (torch.mul, torch.Tensor.mul, torch.Tensor.__mul__)
SQUARES: dict[Any, Callable[..., Any]] = {
    **{function: _smoothly(function, _is_second_power) for function in _POWERS},
    **{function: _smoothly(function, _is_with_itself) for function in _PRODUCTS},
}
