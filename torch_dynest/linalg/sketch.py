"""What is needed of a Lanczos basis to form its Ritz vectors, in little memory."""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg import block_diag, orth

from torch_dynest.devices import Array
from torch_dynest.linalg.inner import stretches


class Sketch:
    """A few orthonormal combinations of the basis so far, in bfloat16.

    The recurrence never reads them, so the eigenvalues lose nothing by it.
    """

    def __init__(self, like: torch.Tensor, size: int) -> None:
        self.rows = like.new_empty(size, like.shape[-1], dtype=torch.bfloat16)
        self.held = np.zeros((0, 0))  # each row's coordinates in the basis, as a column

    @property
    def room(self) -> int:
        return len(self.rows) - self.held.shape[1]

    def add(self, vector: torch.Tensor) -> None:
        self.rows[self.held.shape[1]] = vector.view(-1)
        self.held = block_diag(self.held, 1.0) if len(self.held) else np.ones((1, 1))

    def shrink(self, wanted: Array) -> None:
        """Keep what it holds of the vectors whose coordinates are these columns."""
        mix = orth(self.held.T @ wanted, rcond=1e-6)
        self._combine(mix, self.rows)
        self.held = self.held @ mix

    def vectors(self, coordinates: Array) -> torch.Tensor:
        """What it holds of these vectors, each brought to unit length."""
        mix = self.held.T @ coordinates
        mix /= np.maximum(np.linalg.norm(mix, axis=0), 1e-30)
        return self._combine(mix, self.rows.new_empty(mix.shape[1], self.rows.shape[1]))

    def loss(self, coordinates: Array) -> float:
        """The length of what it lacks of this unit vector."""
        lacking = coordinates - self.held @ (self.held.T @ coordinates)
        return float(np.linalg.norm(lacking)) + torch.finfo(self.rows.dtype).eps

    def _combine(self, mix: Array, out: torch.Tensor) -> torch.Tensor:
        weights = torch.from_numpy(mix.T.astype(np.float32)).to(self.rows.device)
        for span, part in stretches(self.rows[: len(mix)], weights):
            out[: len(weights), span] = weights @ part
        return out
