"""From Chebyshev moments, noisy or exact, to a distribution."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.optimize import nnls

from torch_dynest.devices import Array

_GRID = 1024  # intervals on [-1, 1], at least
_MASS = 100.0  # weight of the equation that makes the masses sum to 1


def match_moments(moments: Array, anchor: float) -> tuple[Array, Array]:
    """Nodes in [-1, 1] and non-negative weights whose means of T_1, T_2, ... are near `moments`.

    The error in moment j counts 1 / j, as it does in the Wasserstein distance. The grid of
    nodes passes through `anchor`, so that a point mass there is not smeared.
    """
    degree = len(moments)
    spacing = 2 / max(_GRID, 16 * degree)
    first = -1 + (anchor + 1) % spacing
    grid = np.arange(first, 1 + spacing / 2, spacing)
    scale = np.append(_MASS, 1 / np.arange(1, degree + 1))
    system = (chebvander(grid, degree) * scale).T
    weights, _ = nnls(system, np.append(1.0, moments) * scale, maxiter=30 * len(grid))
    return grid[weights > 0], weights[weights > 0] / weights.sum()
