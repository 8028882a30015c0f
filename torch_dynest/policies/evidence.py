"""Combines one step's paired and fresh samples with the last estimate, without bias.

With k pairs (x, y) among n samples, the estimate is mean(x) + Σ keep_i (last - y_i) / n. For
k = n and one `keep` this is the paper's recursion, with damping γ = 1 - keep.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torch_dynest.belief import Belief, summed_dof
from torch_dynest.devices import Array
from torch_dynest.sampling import Samples, Step

TINY = 1e-300
TRUSTED = 8  # pilots' worth of samples that can overrule the last step's variance
_MEMORY = 10.0  # degrees of freedom that the last step's variance counts for
_CHANCE = 8.0  # how many times that variance a few samples can show, with no change


@dataclass(frozen=True)
class Verdict:
    """The estimate so far; one sample's variance, with its dof; and the pairs' covariance."""

    belief: Belief
    spread: Array
    dof: Array
    covariance: Array | None = None


class Evidence:
    def __init__(self, step: Step, last: Belief | None) -> None:
        self.step, self.last = step, last
        self.notes = {} if last is None else last.notes
        self.pilot: int = getattr(step.estimator, "pilot", 32)
        self.lead = slice(getattr(step.estimator, "controlled", None))
        self.pairs: Samples | None = None
        self._every: Samples | None = None

    @property
    def count(self) -> int:
        return len(self._every or ())

    def add(self, k: int, *, paired: bool) -> None:
        """Draw `k` more samples. All pairs come before the first fresh sample."""
        new = self.step.paired(k) if paired else self.step.fresh(k)
        self._every = new if self._every is None else self._every + new
        if paired:
            self.pairs = self._every

    def weigh(self) -> Verdict:
        every, pairs, last, n = self._every, self.pairs, self.last, self.count
        assert every is not None
        mean, spread, dof = every.x.mean(0), self._steadied(every), self._dof(every)
        if pairs is None or last is None:
            return Verdict(Belief(mean, spread / n, dof), spread, dof)

        k, (xx, xy, yy) = len(pairs), pairs.covariance
        moved = np.maximum(xx - 2 * xy + yy, 0.0)
        # What steadying adds goes to x and y alike, so that the measured step stays as it is.
        xx, xy, yy = covariance = pairs.covariance + np.maximum(spread - xx, 0.0)
        alpha = math.sqrt((moved / np.maximum(np.maximum(xx, yy), TINY))[self.lead].mean())
        keep = self._damping(pairs, last)
        old = (keep.sum() / n) ** 2 * last.variance
        residual = np.maximum(k * xx - 2 * keep.sum() * xy + keep @ keep * yy, 0.0) / n**2
        unpaired = (n - k) * spread / n**2
        variance = old + residual + unpaired
        if (variance > 2 * spread / n)[self.lead].any():  # after a fall, the past is all noise
            return Verdict(Belief(mean, spread / n, dof, alpha), spread, dof, covariance)
        value = mean + keep @ (last.value - pairs.y) / n
        total_dof = summed_dof((old, last.dof), (residual, pairs.dof + 1), (unpaired, dof))
        return Verdict(Belief(value, variance, total_dof, alpha), spread, dof, covariance)

    def pairs_needed(self, verdict: Verdict, target: Array) -> float:
        """The k at which (Var x - Cov² / (Var y + k V)) / k falls to the target."""
        if verdict.covariance is None or self.last is None:
            return math.inf
        xx, xy, yy = np.minimum(verdict.covariance[:, self.lead], 1e100 * target) / target
        old = np.clip(self.last.variance[self.lead], 1e-9 * target, 1e100 * target) / target
        linear, constant = xx * old - yy, np.maximum(xx * yy - np.maximum(xy, 0.0) ** 2, 0.0)
        with np.errstate(over="ignore"):
            return float(((linear + np.sqrt(linear**2 + 4 * old * constant)) / (2 * old)).max())

    def widest_gap(self) -> Array:
        """The largest distance between neighbouring values: it is large where they jump."""
        assert self._every is not None
        return np.diff(np.sort(self._every.x[:, self.lead], axis=0), axis=0).max(0, initial=0.0)

    def _weight(self) -> Array:
        return np.minimum(self.notes.get("spread_dof", 0.0), _MEMORY)

    def _dof(self, samples: Samples) -> Array:
        """After a leap in the variance, the last step's says nothing of how well it is known."""
        spread, usual = samples.covariance[0], _CHANCE * self.notes.get("spread", 0.0)
        relevance = np.divide(usual, spread, np.ones_like(spread), where=spread > usual)
        return samples.dof + relevance * self._weight()

    def _steadied(self, samples: Samples) -> Array:
        """The variance, pooled with the last step's but never downward: a jump shows at once.

        Stopping as soon as a few samples happen to agree would make intervals too narrow.
        """
        spread, dof = samples.covariance[0], samples.dof
        if not self.notes:
            return spread
        # Chance cannot explain a fall beyond this, and an all-equal draw says little until large.
        ceiling = spread * np.exp(2 + 12 / np.maximum(dof, 1.0))
        ceiling[(spread == 0) & (dof < TRUSTED * self.pilot)] = np.inf
        prior = np.minimum(self.notes["spread"], ceiling)
        if self.pairs is not None:  # the same samples on both states show a fall much sooner
            now, _, before = self.pairs.totals
            prior = prior * np.divide(10 * now, before, np.ones_like(now), where=10 * now < before)
        weight = self._weight()
        return np.maximum(spread, (weight * prior + dof * spread) / (weight + dof))

    def _damping(self, pairs: Samples, last: Belief) -> Array:
        """The share of the last estimate that each pair keeps: Cov(x, y) / (Var y + k V).

        A weight that depends on the sample it multiplies biases the mean, so each pair's comes
        from the other pairs. All components share it, so that their sums are preserved.
        """
        spread = self.notes["spread"][self.lead]
        scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > TINY)
        if not scale.any():
            return np.zeros(len(pairs))
        _, xy, yy = (pairs.totals[:, None] - pairs.squares)[..., self.lead] @ scale
        prior = spread @ scale  # one imagined pair in which nothing moved
        slope = np.clip((xy + prior) / (np.maximum(yy, 0.0) + prior), 0.0, 2.0)
        return slope * prior / (prior + len(pairs) * (last.variance[self.lead] @ scale))
