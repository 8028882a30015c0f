"""Where a function that falls at first comes back up to its starting value, from few values.

With f(0) = 0 and the slope s < 0 there, the search follows r(t) = 1 + f(t) / (|s| t): the part of
the promised fall that is lost. It starts at 0, is 1 at the root, and is linear for a parabola.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

from torch_dynest.results import Estimate

_RESOLUTION = 40  # times the noise, that a value must be expected to be for it to be worth taking
_SURPRISE = 0.25  # a departure of r from its line that could hide an earlier root
_NEAR = 0.7  # an r from which f is near enough to zero to be looked at closely
_DIP = 0.02  # a fall of r that shows f to have humps
_STRIDE = 4.0  # the largest factor by which the search moves out


@dataclass(frozen=True)
class Parabola:
    """The function near 0: -fall t (1 - ratio t). Its root is 1 / ratio."""

    fall: float
    ratio: float

    def __call__(self, t: float) -> float:
        return -self.fall * t * (1 - self.ratio * t)

    @property
    def root(self) -> float:
        """0 if it has none."""
        return 1 / self.ratio if self.ratio > 0 else 0.0

    def reach(self, size: float) -> float:
        """The t at which its two terms are together that large."""
        linear = size / self.fall
        return 2 * linear / (1 + math.sqrt(1 + 4 * abs(self.ratio) * linear))


class RootSearch:
    """Brackets the smallest t > 0 with f(t) = 0, to within `rtol`.

    Only a value that stands out from `noise` counts as below or above zero, and one that is not
    finite counts as above. Between its values, it trusts f as far as they lie in line.
    """

    def __init__(
        self, f: Callable[[float], float], start: Parabola, noise: float, rtol: float
    ) -> None:
        self.f, self.start, self.noise, self.grain = f, start, noise, 1 + 0.98 * rtol
        self.floor = start.reach(_RESOLUTION * noise)
        self.values: dict[float, float] = {}
        self.settled, self.power = False, 1.0

    def run(
        self, guess: float, most: int, power: float = 1.0, farthest: float = math.inf
    ) -> Estimate | None:
        """`None` if none of up to `most` values before `farthest` was above zero.

        `power` is a guess of how steeply r passes 1: the attribute of a search on a similar f.
        """
        self.power = power
        t: float | None = max(guess / self.grain, self.floor)
        while t is not None and t not in self.values and len(self.values) < most:
            value = self.f(t)
            self.values[t] = value if math.isfinite(value) else math.inf
            t = self._next()
            t = None if t is None or t > farthest else t
        self.settled = t is None or t in self.values
        below, _, high = self._sides()
        if high == math.inf:
            return None
        gap = self._doubtful_gap(below)
        low = gap[0] if gap else max(below, default=0.0)
        if not low and high <= self.floor:
            return self._from_parabola(high)
        if not low:
            return _estimate(self._beyond(high), low, high)
        value, self.power = self._between(low, high), self._power(low, high) or 1.0
        if high <= low * self.grain**2 * (1 + 1e-9):
            value = min(max(value, high / self.grain), low * self.grain)
        return _estimate(value, low, high)

    def _lost(self, t: float) -> float:
        return 1 + self.values[t] / (self.start.fall * t) if t else 0.0

    def _sides(self) -> tuple[list[float], list[float], float]:
        """Before the first place above zero: those below, and later ones that are neither."""
        high = min((t for t, f in self.values.items() if f > self.noise), default=math.inf)
        earlier = sorted(t for t in self.values if t < high)
        below = [t for t in earlier if self.values[t] < -self.noise]
        return below, [t for t in earlier if t > max(below, default=0.0)], high

    def _doubtful_gap(self, below: list[float]) -> tuple[float, float] | None:
        """The first two neighbours below zero between which f may have been above."""
        pairs = list(pairwise([0.0, *below]))
        is_wavy = any(self._lost(a) > max(self._lost(b) + _DIP, 0) for a, b in pairs)
        slope = self.start.ratio
        for a, b in pairs:
            lost, expected = self._lost(b), self._lost(a) + slope * (b - a)
            if expected > 1 and (is_wavy or self._lost(a) > _NEAR):
                widest = 1.25
            elif lost > _NEAR:
                widest = 2.05
            else:
                widest = _STRIDE if expected > 1 else math.inf
            # After a long way, a value may be in line by chance.
            is_in_line = abs(lost - expected) <= _SURPRISE and not 0 < _STRIDE * a < b
            if not is_in_line and b > 2 * self.floor and b / widest > a:
                return a, b
            slope = (lost - self._lost(a)) / (b - a)
        return None

    def _next(self) -> float | None:
        below, unsure, high = self._sides()
        low, span = max(below, default=0.0), self.grain**2
        if gap := self._doubtful_gap(below):
            a, b = gap
            return max(math.sqrt(a * b), b / (2 if self._lost(b) > _NEAR else _STRIDE))
        if high <= max(low * span * (1 + 1e-9), self.floor):
            return None
        if unsure:  # the root is lost in the noise here, so step out of it on both sides
            width = max(self.grain, unsure[-1] / unsure[0])
            if low < unsure[0] / width and unsure[0] >= self.floor:
                return unsure[0] / width
            return unsure[-1] * width if high > unsure[-1] * width else None
        root = self._between(low, high) if low and high < math.inf else self._beyond(low or high)
        if root <= low * span:
            return low * span
        return max(high / span if root >= high / span else root / self.grain, self.floor)

    def _power(self, a: float, b: float) -> float:
        """The k for which r is c t^k at both places, or 0 if no rising one fits."""
        under, over = self._lost(min(a, b)), self._lost(max(a, b))
        return math.log(over / under) / abs(math.log(b / a)) if 0 < under < over < math.inf else 0.0

    def _beyond(self, end: float) -> float:
        """Where the root should be, from the last place on one side of it."""
        lost, others = self._lost(end), [t for t in self.values if t != end]
        power = self.power
        if others:
            power = self._power(end, min(others, key=lambda t: abs(math.log(t / end))))
        reach = abs(math.log(lost)) / power if lost > 0 and power else math.inf
        # A loss that levels off always seems about to come back, so each miss widens the stride.
        reach = min(max(reach, 0.2 * (len(self.values) - 3)), math.log(_STRIDE) * (1 + (lost > 1)))
        return end * math.exp(reach if lost < 1 else -reach)

    def _between(self, low: float, high: float) -> float:
        """Never so near an end that the bracket would shrink slowly."""
        power, width = self._power(low, high), math.log(high / low)
        part = -math.log(self._lost(low)) / power / width if power else 0.5
        margin = 0.25 if high > 1.5 * low and len(self.values) > 4 else 0.0
        return low * (high / low) ** min(max(part, margin), 1 - margin)

    def _from_parabola(self, t: float) -> Estimate:
        """The dip is lost in the noise. The ratio there lies between those at 0 and at `t`."""
        near, far = self.start.ratio, self._lost(t) / t
        doubt = self.noise / (self.start.fall * t * t)
        low, high = 1 / max(near, far + doubt), 1 / max(min(near, far - doubt), 1 / t)
        return _estimate(1 / near if near * t > 1 else (low + high) / 2, low, high)


def _estimate(value: float, low: float, high: float) -> Estimate:
    return Estimate(value, (high - low) / 3.92, low, high)
