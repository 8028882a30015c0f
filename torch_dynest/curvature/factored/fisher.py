"""The empirical Fisher matrix F = Σ wᵢ ∇lᵢ ∇lᵢᵀ, for a loss Σ wᵢ lᵢ.

Here lᵢ is the loss on a batch of example i alone. So wᵢ is 1 / N for a mean, 1 for a sum, and
the example's share of the targets for a mean over tokens. Batches and ranks combine as they do
for the Hessian, and F does not depend on how the examples are divided among them.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch

from torch_dynest.curvature.autodiff.products import (
    Linear,
    Point,
    Pullback,
    Vectors,
    backward,
    recorded_backward,
)
from torch_dynest.curvature.factored.criteria import Root


def empirical_fisher(loss: torch.Tensor, root: Root, points: Sequence[Point]) -> Linear:
    """Jᵀ R Rᵀ J. A product with Rᵀ J is the derivative of Jᵀ R s in s."""

    def spread(numbers: torch.Tensor) -> Vectors:
        return [seed[0] for seed in root.apply(numbers[None])]

    dummy = loss.new_zeros(root.shape, requires_grad=True)
    pulled = recorded_backward(root.outputs, points, spread(dummy))

    def seeds(vectors: Vectors) -> Vectors:
        (overlaps,) = backward(pulled, [dummy], vectors)
        return [None] * len(root.outputs) if overlaps is None else spread(overlaps)

    return Pullback(root.outputs, points, seeds)
