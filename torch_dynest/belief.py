"""What a policy carries from one step to the next."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from scipy.special import stdtrit

from torch_dynest.devices import Array
from torch_dynest.sampling import Samples, Step


@dataclass(frozen=True)
class Belief:
    """The running estimate, with one entry a component in each array.

    Attributes:
        value, variance: The estimate, and the variance of its error.
        dof: Degrees of freedom of `variance`. Few of them widen the interval.
        alpha: The size of the step that led here, where the policy measured it.
        notes: The policy's own memory: numbers and arrays, which are saved with the tracker.
    """

    value: Array
    variance: Array
    dof: Array
    alpha: float | None = None
    notes: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def from_samples(cls, samples: Samples) -> Belief:
        """The static estimate: the mean of the values on the current state."""
        return cls(samples.x.mean(0), samples.covariance[0] / len(samples), samples.dof)

    def carried(self, samples: Samples, keep: float) -> Belief:
        """The recursion: keep that share of this estimate, and add the estimated residual."""
        old = keep**2 * self.variance if keep else np.zeros_like(self.variance)
        new = samples.residual_variance(keep) / len(samples)
        value = keep * self.value + (samples.x - keep * samples.y).mean(0)
        return Belief(value, old + new, summed_dof((old, self.dof), (new, samples.dof)))

    @property
    def quantile(self) -> Array:
        """Standard errors in half of a 95% interval."""
        return stdtrit(np.maximum(self.dof, 1.0), 0.975)


class Policy(Protocol):
    """Decides how many samples a step gets, and how much of the last estimate is kept.

    A policy holds settings only. What it must remember goes into the belief's `notes`.
    """

    def advance(self, step: Step, last: Belief | None) -> Belief:
        """The belief about `step.current`. `last` is `None` when there is nothing to reuse."""


def summed_dof(*terms: tuple[Array, Array]) -> Array:
    """Satterthwaite's degrees of freedom for a sum of (variance, degrees of freedom) terms."""
    total = sum(variance for variance, _ in terms)
    with np.errstate(invalid="ignore", divide="ignore"):
        dof = 1 / sum((variance / total) ** 2 / np.maximum(dof, 1.0) for variance, dof in terms)
    return np.where(np.isfinite(dof), dof, terms[-1][1])
