"""A symmetric matrix as the algorithms here see it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import torch

from torch_dynest.linalg.inner import stretches
from torch_dynest.linalg.probes import noise
from torch_dynest.seeds import seeded


class Symmetric(Protocol):
    """Vectors are the rows of (k, n) tensors, which may hold only a part of the coordinates."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def spare(self) -> int:
        """How many vectors an algorithm may hold, beyond the few that it needs."""

    def multiply(self, rows: torch.Tensor, out: torch.Tensor | None = None) -> torch.Tensor:
        """The product with each row, added to `out` if that is given."""

    def total(self, partial_sums: torch.Tensor) -> torch.Tensor:
        """Complete sums over coordinates."""

    def noise(self, k: int, seed: int) -> torch.Tensor:
        """Random rows of about unit length, which miss no given direction."""


class Wrapped:
    """Anything with `shape` and `@`, on tensors or on NumPy's arrays."""

    def __init__(self, matrix: Any, spare: int = 64) -> None:
        self.matrix, self.shape, self.spare = matrix, tuple(matrix.shape), spare
        self.takes_tensors = isinstance(getattr(matrix, "dtype", None), torch.dtype)
        self.dtype = matrix.dtype if self.takes_tensors else torch.float64
        self.device = torch.device(matrix.device if self.takes_tensors else "cpu")

    def multiply(self, rows: torch.Tensor, out: torch.Tensor | None = None) -> torch.Tensor:
        columns = rows.to(self.dtype).T
        images = self.matrix @ (columns if self.takes_tensors else columns.numpy())
        images = torch.as_tensor(images, device=rows.device).detach().T.to(rows.dtype)
        return images if out is None else out.add_(images)

    def total(self, partial_sums: torch.Tensor) -> torch.Tensor:
        return partial_sums

    def noise(self, k: int, seed: int) -> torch.Tensor:
        return noise((k, self.shape[0]), self.shape[0], seeded(seed, self.device), self.dtype)


class Scaled:
    """S A S + diag(shift), for a diagonal S. Vectors must be zero wherever S is.

    It scales them in place and back, since a copy may not fit.
    """

    def __init__(self, matrix: Symmetric, scale: torch.Tensor, shift: torch.Tensor | None) -> None:
        self.matrix, self.scale, self.shift = matrix, scale, shift
        self.shape, self.spare, self.total = matrix.shape, matrix.spare, matrix.total

    def multiply(self, rows: torch.Tensor, out: torch.Tensor | None = None) -> torch.Tensor:
        self.scaled(rows)
        out = self.matrix.multiply(rows, out if out is None else self._apply(_divide, out))
        self._apply(_divide, rows)
        self.scaled(out)
        return out if self.shift is None else out.addcmul_(rows, self.shift)

    def scaled(self, rows: torch.Tensor) -> torch.Tensor:
        """S times each row, in place."""
        return self._apply(torch.Tensor.mul_, rows)

    def noise(self, k: int, seed: int) -> torch.Tensor:
        return self.confined(self.matrix.noise(k, seed))

    def confined(self, rows: torch.Tensor) -> torch.Tensor:
        return rows.masked_fill(self.scale.to(rows.device) == 0, 0)

    def _apply(self, operation: Callable[..., Any], rows: torch.Tensor) -> torch.Tensor:
        for span, scale in stretches(self.scale, rows):
            operation(rows[:, span], scale)
        return rows


def _divide(rows: torch.Tensor, scale: torch.Tensor) -> None:
    rows.div_(scale.masked_fill(scale == 0, 1))


def as_symmetric(matrix: Any) -> Symmetric:
    return matrix if hasattr(matrix, "total") else Wrapped(matrix)  # type: ignore[return-value]
