"""Samples of tr(H^k) for several k, all from one Krylov sequence a probe."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torch_dynest.curvature.operator import Operator
from torch_dynest.devices import Array, widest
from torch_dynest.linalg.deflation import Deflation
from torch_dynest.linalg.inner import dots, inner
from torch_dynest.results import Estimate
from torch_dynest.samplers.trace import FLOOR
from torch_dynest.seeds import derive, next_seed


@dataclass(frozen=True)
class MomentState:
    operator: Operator
    deflation: Deflation | None

    @property
    def dtype(self) -> torch.dtype:
        return self.operator.dtype


class MomentEstimator:
    """zᵀH^k z = ⟨H^i z, H^j z⟩ with i + j = k, so m products give the powers up to 2m."""

    pilot, floor = 4, FLOOR

    def __init__(self, order: int) -> None:
        self.controlled, self.cost = order - 1, (order + 1) // 2

    def magnitude(self, moments: Array) -> Array:
        """Signs can cancel in an odd moment. Its even neighbours show the size of its terms."""
        sizes = np.abs(moments)
        sizes[1::2] = np.maximum(sizes[1::2], np.sqrt(sizes[:-1:2]) * np.sqrt(sizes[2::2]) / 2)
        return sizes

    def block(self, state: MomentState) -> int:
        return state.operator.block

    def draw(self, state: MomentState, k: int, generator: torch.Generator) -> Any:
        """With how many probes go at once: each takes two vectors."""
        return k, next_seed(generator), k if state.operator.spare >= 4 else 1

    def evaluate(self, state: MomentState, samples: Any) -> torch.Tensor:
        (k, seed, width), operator = samples, state.operator
        seeds = [seed] if width == k else [derive(seed, i) for i in range(k)]
        return torch.cat([self._deflated(state, operator.probes(width, s)) for s in seeds])

    def _deflated(self, state: MomentState, probes: torch.Tensor) -> torch.Tensor:
        operator, wide = state.operator, widest(probes.device)
        known: torch.Tensor | float = 0.0
        if state.deflation is not None:
            vectors, values = state.deflation
            overlaps = operator.total(inner(probes, vectors)).to(wide).square()
            means = operator.total(dots(vectors, vectors, like=probes)).to(wide)
            powers = values[:, None] ** torch.arange(2, 2 * self.cost + 1, device="cpu")
            known = (overlaps / means - 1) @ powers.to(wide).to(probes.device)
        return self._powers(operator, probes) - known

    def exact_cost(self, state: MomentState) -> int:
        return state.operator.shape[0] * self.cost

    def exact(self, state: MomentState) -> torch.Tensor:
        return torch.cat(
            [self._powers(state.operator, rows) for rows in state.operator.axes()]
        ).sum(0)

    def report(self, state: MomentState, estimates: list[Estimate]) -> list[Estimate]:
        return estimates

    def _powers(self, operator: Operator, rows: torch.Tensor) -> torch.Tensor:
        """Overwrites `rows`. They keep unit length, with a wide scale, so nothing overflows."""
        scale, moments = rows.new_ones(len(rows), dtype=widest(rows.device)), []
        for _ in range(self.cost):
            images = operator.multiply(rows)
            odd, even = operator.total(torch.stack([dots(rows, images), dots(images, images)]))
            moments += [scale * odd, scale := scale * even]
            torch.div(
                images, even.sqrt().clamp(min=torch.finfo(even.dtype).tiny)[:, None], out=rows
            )
            del images
        return torch.stack(moments[1:], dim=1)
