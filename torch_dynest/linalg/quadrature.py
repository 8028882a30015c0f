"""Lanczos quadrature: the Ritz values of a random start, weighted by its share of each.

Several probes correct each other's weights.
A probe z gives an eigenvector u the weight (uᵀz)² / n, whose mean is the true 1 / n and whose
noise is as large. Each probe's Ritz vectors are independent of the other probes, so that noise
can be subtracted from those, as a control variate of mean zero. It takes no further product.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy.optimize import isotonic_regression

from torch_dynest.devices import Array, to_host
from torch_dynest.linalg.inner import inner
from torch_dynest.linalg.lanczos import Lanczos, finite, ritz_pairs
from torch_dynest.linalg.symmetric import as_symmetric
from torch_dynest.results import Spectrum

_SAME = 1e-5  # nodes this close, relative to the largest, are copies of one eigenvalue
_FAINT = 1e-4  # a node with less than this share of one eigenvalue's weight shows no direction


def quadrature(
    matrix: Any,
    signs: torch.Tensor,
    steps: int,
    *,
    reorthogonalize: bool,
    block: int | None = None,
    crossed: bool = True,
) -> Spectrum:
    """The density of a symmetric matrix's eigenvalues, from `steps` products on each row.

    Args:
        matrix: Anything with `shape` and `@`.
        signs: Random rows whose entries have variance 1.
        reorthogonalize: Keep each run's basis. Without it a run holds two vectors.
        block: How many rows run at once.
        crossed: Whether the rows correct each other.

    >>> matrix = torch.diag(torch.tensor([1.0, 1.0, 1.0, 5.0]))
    >>> quadrature(matrix, torch.ones(1, 4), 2, reorthogonalize=True).eigenvalues().round().tolist()
    [1.0, 1.0, 1.0, 5.0]
    """
    matrix = as_symmetric(matrix)
    size, crossed = matrix.shape[0], crossed and len(signs) > 1

    def run(start: torch.Tensor) -> torch.Tensor:
        """For each run, its projection, and below that its vectors' overlaps with the rows."""
        lanczos, seen = Lanczos(matrix, start[None], steps, sliding=not reorthogonalize), []
        lanczos.grow(steps, (lambda rows: seen.append(inner(rows, signs))) if crossed else None)
        overlaps = [matrix.total(torch.stack(seen, dim=2))] if crossed else []
        return torch.cat([lanczos.projection, *overlaps], dim=1)

    with torch.autocast(signs.device.type, enabled=False):
        tables = finite(
            to_host(torch.cat([run(start) for start in signs.split(block or len(signs))]))
        )
    rules = [_rule(table, own, size) for own, table in enumerate(tables)]
    nodes, weights = (np.concatenate(column) for column in zip(*rules, strict=True))
    nodes, places = np.unique(nodes, return_inverse=True)
    below = np.cumsum(np.bincount(places, weights))[:-1] / weights.sum()
    # Some weights are now negative. The nearest rising distribution function has none.
    if len(below):
        below = isotonic_regression(below, weights=np.diff(nodes)).x.clip(0, 1)
    weights = np.diff(below, prepend=0, append=1)
    kept = weights > 0
    kept[[0, -1]] = True  # the ends show the spectrum's range
    return Spectrum(torch.from_numpy(nodes[kept]), torch.from_numpy(weights[kept]), size)


def _rule(table: Array, own: int, size: int) -> tuple[Array, Array]:
    """One run's nodes with their weights, less the noise that the other rows show along them."""
    steps = table.shape[1]
    ritz = ritz_pairs(table[: steps + 1], steps)
    values, vectors = ritz.values[::-1], ritz.coordinates[:, ::-1]
    first = vectors[0]
    if len(table) == steps + 1:
        return values, first**2
    others = np.delete(table[steps + 1 :], own, axis=0)
    copies = np.cumsum(np.diff(values, prepend=values[0]) > _SAME * np.abs(values).max())
    weights = np.bincount(copies, first**2)
    nodes = np.bincount(copies, (first**2 + 1e-30) * values) / np.bincount(copies, first**2 + 1e-30)
    along = [np.bincount(copies, row) ** 2 for row in others @ vectors * first]
    seen = np.divide(
        np.mean(along, axis=0), weights, np.ones_like(weights), where=weights * size > _FAINT
    )
    return nodes, weights - (seen - 1) / size
