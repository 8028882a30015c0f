"""Where Lanczos starts and when it stops, for eigenvalues that were found a moment ago."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch

from torch_dynest.devices import Array, to_host
from torch_dynest.linalg.deflation import Deflation
from torch_dynest.linalg.inner import add_combination, dots, inner
from torch_dynest.linalg.lanczos import Lanczos, Ritz, ritz_pairs
from torch_dynest.linalg.sketch import Sketch
from torch_dynest.linalg.symmetric import as_symmetric
from torch_dynest.results import Estimate

Carried = dict[str, Any]  # `vectors`, their `values`, and the `steps` to take before looking

CRAMPED_BELOW = 4  # spare vectors
_STRICT = 0.5  # an even mix of two eigenvectors has half their gap as its residual
_CLOSE = 0.92  # a rival with this share of a wanted eigenvalue gets a start vector of its own
# An eigenvalue lies within residual / c of a Ritz value whose vector overlaps its own by c. The
# lowest has many close neighbours, and one that has not settled may be a mix, so their intervals
# allow for c down to a third.
_DOUBTFUL_REACH = 3
_GUARDS = 3  # eigenvectors below the wanted ones, carried to see them cross
_WARM_STEPS, _COLD_STEPS, _MOST_STEPS = 3, 16, 300  # for each wanted eigenvalue
_FEW, _BLIND = 7, 5  # products: too few to settle, and too few to have seen the lower end
_LEAP = 4  # once the spectrum has grown this many times, its lower end must be found anew
# Weights in a start vector, beside the wanted eigenvector's 1. The lowest eigenvalue lies close
# to the bulk and converges slowly, so it gets a head start.
_GUARD_WEIGHT, _LOWEST_WEIGHT, _SCOUT_WEIGHT = 0.5, 2.0, 0.8
_HINT_WEIGHT = 1.0


@dataclass(frozen=True)
class Found:
    """`tilt` bounds the sine of the angle between the first vector and the top eigenvector."""

    estimates: list[Estimate]
    carried: Carried
    settled: bool
    tilt: float


@dataclass(frozen=True)
class Search:
    """A search for the `k` largest eigenvalues of anything with `@`, and for the `lowest`.

    It restarts within the matrix's spare vectors. Where there are none to speak of, it slides
    instead, and the eigenvectors come from a sketch in half precision, unless they must be `exact`.

    With few products, a `hint` takes the place of the scout's product. It makes a row that leans
    towards the large eigenvalues, as a gradient does. Being no random row, it can miss one.

    >>> matrix = torch.diag(torch.linspace(-2, 1, 50))
    >>> found = Search(matrix, 1, 0.001, seed=0, lowest=True).run(None, budget=50)
    >>> [round(estimate.value, 2) for estimate in found.estimates]
    [1.0, -2.0]
    """

    matrix: Any
    k: int
    rtol: float
    seed: int
    _: KW_ONLY
    lowest: bool
    exact: bool = False
    hint: Callable[[], torch.Tensor] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", as_symmetric(self.matrix))

    def run(self, last: Carried | None, budget: int, fresher: Deflation | None = None) -> Found:
        """`last` is what an earlier search carried. It loses its vectors, to free their memory."""
        k, size, spare = self.k, self.matrix.shape[0], self.matrix.spare
        if size <= _COLD_STEPS or "vectors" not in (last or {}):  # so small a space costs little
            last = None
        slides = k == 1 and spare < CRAMPED_BELOW and not self.exact
        width = k + (last is not None and not slides and self._has_rival(last["values"]))
        hint = self._hint() if last is not None and budget <= (_FEW + 1) * width else None
        budget = min(budget - (last is not None and hint is None), _MOST_STEPS * k)
        start = self._start(width, last, fresher, budget, hint)
        del hint
        capacity = budget if slides else min(max(spare, 2 * width + 3), 24 * k + 24)
        lanczos = Lanczos(self.matrix, start[:, None], capacity, sliding=slides)
        del start
        sketch = Sketch(lanczos.basis[0], 4 if self.lowest else 2) if slides else None
        fewest = min(size, (_WARM_STEPS if last else _COLD_STEPS) * width)
        goal = max(fewest, last["steps"] if last else 0)
        familiar = _LEAP * np.abs(last["values"]).max() if last and self.lowest else np.inf
        while True:
            steps = min(goal, budget) - lanczos.products
            lanczos.grow(
                min(steps, sketch.room) if sketch else steps, sketch.add if sketch else None
            )
            (projected,) = lanczos.projected()
            ritz = ritz_pairs(projected, lanczos.done)
            if leapt := np.abs(ritz.values).max() > familiar:
                fewest = min(size, _COLD_STEPS * width)
            used_up = not ritz.residuals.any()
            settled = used_up or (lanczos.products >= fewest and self._settled(ritz))
            if settled or lanczos.products >= budget:
                break
            if sketch and not sketch.room:
                sketch.shrink(self._worth_sketching(projected, ritz)[:, : len(sketch.rows) - 1])
            elif lanczos.done == lanczos.capacity:
                lanczos.restart(projected, ritz, self._ends(len(ritz.values), lanczos.done // 2))
            if lanczos.products >= goal:  # each look costs a host sync, so looks grow sparser
                goal = lanczos.products + max(k, lanczos.products // 6)
        kept = self.lowest + 1 if sketch else min(k + _GUARDS + 1, capacity // 2)
        keep = self._ends(len(ritz.values), kept)
        first_look = self._first_look(lanczos, projected, fewest) if last and not leapt else 0
        blind = lanczos.products < (fewest if leapt else _BLIND)
        estimates = self._estimates(ritz, lanczos.basis.dtype, settled, blind)
        coordinates, tilt = ritz.coordinates[:, keep], _tilt(ritz) * (1 if settled else 2)
        if sketch:
            del lanczos
            tilt += sketch.loss(coordinates[:, 0])
        vectors = sketch.vectors(coordinates) if sketch else lanczos.vectors(coordinates)
        carried = {"vectors": vectors, "values": ritz.values[keep].tolist(), "steps": first_look}
        return Found(estimates, carried, settled, min(tilt, 1.0))

    def _worth_sketching(self, projected: Array, ritz: Ritz) -> Array:
        """The ends as they stand, and the top as it stood, which shows where it is heading."""
        earlier = np.append(ritz_pairs(projected, projected.shape[1] - 1).coordinates[:, 0], 0)
        return np.column_stack([ritz.coordinates[:, self._ends(len(ritz.values), 0)], earlier])

    def _has_rival(self, values: list[float]) -> bool:
        """One sequence sees two close eigenvalues as one, and would lose the other's vector."""
        tops = values[: len(values) - self.lowest]
        return len(tops) > self.k and tops[self.k] > _CLOSE * tops[self.k - 1] > 0

    def _hint(self) -> torch.Tensor | None:
        row = self.hint() if self.hint else None
        return row if row is not None and 0 < self.matrix.total(dots(row, row)) < np.inf else None

    def _start(
        self,
        width: int,
        last: Carried | None,
        fresher: Deflation | None,
        budget: int,
        hint: torch.Tensor | None,
    ) -> torch.Tensor:
        """One start vector for each wanted eigenvalue, with some of every candidate in it.

        From the old top eigenvector alone, Lanczos would settle on it even after another had
        overtaken it. The scout H z reaches all large eigenvalues, also those that just grew.
        """
        noise = self.matrix.noise(width, self.seed)
        if last is None:
            return noise
        vectors, values = last.pop("vectors"), np.array(last["values"])
        tops = len(values) - self.lowest
        weights = np.tile(_GUARD_WEIGHT * _nearness(values), (width, 1))
        others = 1.0 if budget > _FEW * width else 0.5  # few products go to the top first
        weights[:, tops:] = others**2 * _LOWEST_WEIGHT
        weights[self.k :] = 0
        weights *= np.random.default_rng(self.seed).choice([-1, 1], weights.shape)
        np.fill_diagonal(weights, 1.0)
        scout = self.matrix.multiply(noise[:1]) if hint is None else hint
        total, share = self.matrix.total, others * _SCOUT_WEIGHT if hint is None else _HINT_WEIGHT
        length = total(dots(scout, scout)).sqrt().clamp(min=torch.finfo(scout.dtype).tiny)
        overlaps = total(inner(scout, vectors))
        if hint is None:  # along the carried vectors it would only risk cancelling one of them
            add_combination(scout, -overlaps, vectors)
        else:  # there it is evidence, so they take its signs
            weights = np.copysign(weights, to_host(overlaps))
        start = noise.mul_(1e-3)
        start[: self.k].addcdiv_(scout, length, value=share)

        def add(shares: Array, rows: torch.Tensor) -> None:
            add_combination(start, torch.from_numpy(shares).to(start.dtype).to(start.device), rows)

        if fresher is not None:  # its positive directions stand in for the older ones
            positive = np.flatnonzero(to_host(fresher.values) > 0)[:tops]
            shares = np.zeros((width, len(fresher.values)))
            shares[:, positive], weights[:, : len(positive)] = weights[:, : len(positive)], 0
            add(shares, fresher.vectors)
        add(weights, vectors)
        return start

    def _ends(self, available: int, count: int) -> list[int]:
        """The places of about `count` Ritz pairs worth keeping."""
        top = range(min(max(count - self.lowest, self.k), available))
        return list(dict.fromkeys([*top, *[available - 1] * self.lowest]))

    def _settled(self, ritz: Ritz) -> bool:
        values, residuals = ritz.values[: self.k], ritz.residuals[: self.k]
        radius = np.abs(ritz.values).max()
        top = (residuals <= _STRICT * self.rtol * np.maximum(np.abs(values), 0.01 * radius)).all()
        return bool(top and (not self.lowest or ritz.residuals[-1] <= 3 * self.rtol * radius))

    def _first_look(self, lanczos: Lanczos, projected: Array, fewest: int) -> int:
        """When to look first next time: just before this search could have stopped."""
        if lanczos.done < lanczos.products:  # a restart has erased its history
            return lanczos.products * 2 // 3
        steps = lanczos.done - 1
        while steps > fewest and self._settled(ritz_pairs(projected, steps)):
            steps -= 1
        return steps

    def _estimates(
        self, ritz: Ritz, dtype: torch.dtype, settled: bool, blind: bool
    ) -> list[Estimate]:
        radius = float(np.abs(ritz.values).max())
        rounding = 64 * torch.finfo(dtype).eps * radius
        estimates = []
        for place in [*range(self.k), *[-1] * self.lowest]:
            value, residual = float(ritz.values[place]), float(ritz.residuals[place])
            if place < 0 and blind and not settled:
                residual = max(residual, radius / _DOUBTFUL_REACH)
            is_sure = settled and place >= 0
            reach = residual * (1 if is_sure else _DOUBTFUL_REACH) + rounding
            below, above = (reach, rounding) if place < 0 else (rounding, reach)
            estimates.append(Estimate(value, reach / 1.96, value - below, value + above))
        return estimates


def _tilt(ritz: Ritz) -> float:
    """The residual over the gap (Davis and Kahan), with the next Ritz value for its eigenvalue."""
    if not ritz.residuals[0]:
        return 0.0
    gap = ritz.values[0] - ritz.values[1] if len(ritz.values) > 1 else 0.0
    return float(ritz.residuals[0] / max(gap, ritz.residuals[0]))


def _nearness(values: Array) -> Array:
    """How likely each eigenvalue is to be the next to overtake the largest."""
    return np.clip(values / max(np.abs(values).max(), 1e-300), 0, 1) ** 4
