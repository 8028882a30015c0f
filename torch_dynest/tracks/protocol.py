"""What a track must offer, and what it may."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

State = dict[str, Any]
Results = Mapping[str, Any]  # floats, `Estimate`s and `Spectrum`s


@runtime_checkable
class Track(Protocol):
    """One quantity to follow. Any object of this shape will do.

    Example:
        >>> class GradientCurvature:
        ...     name, every = "along_gradient", 1
        ...
        ...     def measure(self, hessian, state):
        ...         g = hessian.gradient
        ...         return {"along_gradient": float(g @ (hessian @ g) / (g @ g))}, state
        >>> isinstance(GradientCurvature(), Track)
        True

    The built-in tracks also have some of these members, each of which is optional:

    - `cost`: a `Cost`, which tells the schedule what to allow.
    - `priority`: lower ones run first, and among the most frequent the lowest sets the pace (9).
    - `identity`: a text that names the settings on which a saved state depends.
    - `check(setup)`: raise at the monitor's construction if the track cannot work with it.
    - `sensitivity(key, results)`: how far a result moves for a relative error of 1 in the
      products, where that is not its own size.
    - `resamples`: whether `resample=True` applies to it.
    - `forgetful`: whether its state may be what made it fail, and so is dropped after a failure.
    - `independent`: whether it measures on batches or weights of its own. Its
      `hessian.operator` may then be unopened.
    - `anticipate(setup)`: a context manager, entered one training step ahead of `measure`. Its
      value is `hessian.anticipated`. The track also gets `hessian.trained_on`.
    """

    @property
    def name(self) -> str:
        """Unique among a monitor's tracks."""

    @property
    def every(self) -> int:
        """The track runs in the first reading and in each n-th after it."""

    def measure(self, hessian: Any, state: State) -> tuple[Results, State]:
        """The results by key, and the state for next time.

        Args:
            hessian: Used as a `Hessian` is, during this call only.
            state: `{}` at first, and then what was returned last time: tensors and numbers,
                also in lists and dictionaries. It is saved with the monitor's.
        """


@dataclass(frozen=True, kw_only=True)
class Cost:
    """A track's needs.

    Attributes:
        fewest: The fewest products that give a result.
        rough: The fewest that give a point worth plotting, where time is short.
        full: About what its first reading takes at its tolerance.
        batched: Whether it takes many products at once, which makes each cheaper.
        share: Its weight when the time is shared out.
        gap: The steps between its points beyond which it should give up precision.
    """

    fewest: int = 1
    rough: int = 1
    full: int = 4
    batched: bool = False
    share: float = 2.0
    gap: int = 64


def cost_of(track: Track) -> Cost:
    cost = getattr(track, "cost", None)
    return cost if isinstance(cost, Cost) else Cost()
