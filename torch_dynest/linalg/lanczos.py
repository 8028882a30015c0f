"""The Lanczos recurrence: β_j v_(j+1) = A v_j − α_j v_j − β_(j−1) v_(j−1), without a host sync."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from torch_dynest.devices import Array, to_host
from torch_dynest.errors import NotFinite
from torch_dynest.linalg.inner import dots, inner, stretches
from torch_dynest.linalg.symmetric import Symmetric

# A residual of this many roundings of the operator's size means that the Krylov space is used up.
_BREAKDOWN = 32


@dataclass(frozen=True)
class Ritz:
    """Ritz values, largest first. Each has an eigenvalue within its residual."""

    values: Array
    residuals: Array
    coordinates: Array  # one column a value


class Lanczos:
    """Orthonormal bases of Krylov spaces, and the matrix's projection on each.

    The first `done` vectors of a basis have been multiplied, and `width` more wait. Where a space
    is used up, its later vectors are zero.

    Args:
        start: Shape (width, runs, n). Runs are independent, and are multiplied together. The
            vectors of one run form a block, which finds a repeated eigenvalue as many times.
        capacity: The most products a run, before a `restart`.
        sliding: Hold the last two vectors only, of a run of width 1. Converged eigenvalues then
            come back as copies that share their weight.
    """

    def __init__(
        self, matrix: Symmetric, start: torch.Tensor, capacity: int, *, sliding: bool = False
    ) -> None:
        self.matrix, self.sliding = matrix, sliding
        (self.width, runs, n), self.capacity = start.shape, min(capacity, matrix.shape[0])
        slots = 2 if sliding else self.capacity + self.width
        self.basis = start.new_empty(
            slots, runs, n, dtype=torch.promote_types(start.dtype, torch.float32)
        )
        self.projection = self.basis.new_zeros(runs, self.capacity + self.width, self.capacity)
        self.done = self.products = 0
        self._size = self.basis.new_zeros(runs, 1)  # of the matrix, as far as it has shown
        self.basis[: self.width] = start
        for place in range(self.width):
            self._orthonormalise(place)
        self._size.zero_()

    def grow(self, steps: int, watch: Callable[[torch.Tensor], None] | None = None) -> None:
        """`watch` sees the rows that are about to be multiplied."""
        goal = min(self.done + steps, self.capacity)
        while self.done < goal:
            done, count = self.done, min(self.width, goal - self.done)
            rows, images = self._rows(done, count), self._rows(done + self.width, count)
            if watch is not None:
                watch(rows)
            if self.sliding and done:  # the image takes the place of the last vector but one
                beta = self.projection[:, done - 1, done] = self.projection[:, done, done - 1]
                images.mul_(-beta[:, None])
            else:
                images.zero_()
            self.matrix.multiply(rows, out=images)
            for column in range(done, done + count):
                found, end = self._orthonormalise(column + self.width), column + self.width + 1
                self.projection[:, end - found.shape[1] : end, column] = found
            self.done, self.products = done + count, self.products + count

    def _rows(self, place: int, count: int) -> torch.Tensor:
        place %= len(self.basis)
        return self.basis[place : place + count].flatten(0, 1)

    def _orthonormalise(self, place: int) -> torch.Tensor:
        """Keep the new part of that vector. Returns its coordinates, of shape (runs, j)."""
        vector, total = self._rows(place, 1), self.matrix.total
        first = (place - 1) % 2 if self.sliding else 0
        known = self.basis[first : first + (min(place, 1) if self.sliding else place)]
        known = known.transpose(0, 1)
        along = vector.new_zeros(len(vector), 1, known.shape[1])
        # One pass leaves too much behind when most of it cancels.
        for _ in range(2 if place else 0):
            part = total(inner(vector[:, None], known))
            vector[:, None].baddbmm_(part, known, alpha=-1)
            along += part
            self._size = torch.maximum(self._size, part.abs().amax(2))
        # Scaled first, so that the squares neither overflow nor vanish.
        largest = total(torch.maximum(vector.amax(1), -vector.amin(1)))[:, None]
        vector.div_(largest.masked_fill(largest == 0, torch.inf))
        scaled = total(dots(vector, vector)).sqrt()[:, None]
        length = largest * scaled
        used_up = length <= _BREAKDOWN * torch.finfo(length.dtype).eps * self._size
        used_up |= place >= self.matrix.shape[0]
        vector.div_(scaled.masked_fill_(used_up, torch.inf))
        if place >= self.width:
            self._size = torch.maximum(self._size, length)
        return torch.cat([along[:, 0], length.masked_fill(used_up, 0)], dim=1)

    def projected(self) -> Array:
        """The matrix in the bases, on the host: (runs, done + width, done)."""
        return finite(to_host(self.projection[:, : self.done + self.width, : self.done]))

    def vectors(self, coordinates: Array) -> torch.Tensor:
        """Combinations of the first run's basis, one for each column."""
        return self._mix(coordinates) @ self.basis[: self.done, 0]

    def restart(self, projected: Array, ritz: Ritz, keep: list[int]) -> None:
        """Shrink the first run's basis to some Ritz vectors, and those that wait."""
        count, coordinates = len(keep), ritz.coordinates[:, keep]
        mix, done, width = self._mix(coordinates), self.done, self.width
        for _, columns in stretches(self.basis[:, 0], self.basis):  # in place
            columns[: count + width] = torch.cat([mix @ columns[:done], columns[done:][:width]])
        small = np.concatenate([np.diag(ritz.values[keep]), projected[done:] @ coordinates])
        self.projection.zero_()[0, : count + width, :count] = self._mix(small.T)
        self.done = count

    def _mix(self, coordinates: Array) -> torch.Tensor:
        return torch.from_numpy(coordinates.T.copy()).to(self.basis.dtype).to(self.basis.device)


def ritz_pairs(projected: Array, steps: int) -> Ritz:
    """The Ritz pairs of one run, as they stood after `steps` products."""
    width = projected.shape[0] - projected.shape[1]
    alive = np.flatnonzero(projected[:steps].any(1) | (np.arange(steps) < width))
    values, found = np.linalg.eigh(projected[np.ix_(alive, alive)], UPLO="U")
    coordinates = np.zeros((steps, len(alive)))
    coordinates[alive] = found
    residuals = np.hypot.reduce(projected[steps:, :steps] @ coordinates, axis=0, initial=0)
    return Ritz(values[::-1], residuals[::-1], coordinates[:, ::-1])


def finite(table: Array) -> Array:
    if not np.isfinite(table).all():
        raise NotFinite("The matrix gave NaN or infinite products. Pass a finite matrix.")
    return table
