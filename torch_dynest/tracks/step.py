"""The loss along the optimizer's last update: is the learning rate too high?"""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, suppress
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch

from torch_dynest.arguments import check_count, check_number
from torch_dynest.curvature.memory import CACHED_ELEMENTS
from torch_dynest.curvature.micro_batches import NoTargets
from torch_dynest.curvature.operator import Operator
from torch_dynest.devices import to_floats
from torch_dynest.errors import CurvatureError
from torch_dynest.linalg.first_root import Parabola, RootSearch
from torch_dynest.linalg.inner import dots
from torch_dynest.results import Estimate
from torch_dynest.tracks.common.as_trained import as_trained
from torch_dynest.tracks.common.update import Update
from torch_dynest.tracks.protocol import Cost, Results, State
from torch_dynest.tracks.turn import Setup, Turn

_PASSES_A_PRODUCT, _GRAPH_PASSES = 6, 3  # what a product and the gradient cost, in forward passes
_USUAL_PASSES, _MOST_PASSES = 9, 27
_PRODUCT_ROUNDINGS, _LOSS_ROUNDINGS = 64, 4
_DIFFERENCES_ERROR = 1e-4
_FARTHEST = 1e5  # times the problem's own scale. Beyond, rounding is what brings a loss back up
_CLEAR = 256  # times the usual rounding, beyond which the loss's own is not worth measuring


@dataclass(frozen=True)
class Step:
    """The optimizer's last update Δ, against the loss L at the weights θ before it.

    - `step/ratio` is ΔᵀHΔ / (-2 gᵀΔ). At 1 the step gains nothing to second order.
    - `step/critical_lr` is the learning rate times the smallest t > 0 with L(θ + tΔ) = L(θ).
    - `step/sharpness` is ΔᵀHΔ / ΔᵀΔ.
    - `step/lr` is the first group's learning rate at that update.

    A step that was skipped has no keys, and one with gᵀΔ ≥ 0 only the last two. L is the loss on
    `trained_on`, or else on the measured batches, with batch statistics wherever training used
    them. With `params=`, Δ is the part of the update that falls on those parameters.

    Args:
        rtol: The relative error allowed in `step/critical_lr`, whose interval is a bracket.
        every: Run in the first reading and in each n-th after it.
    """

    rtol: float = 0.05
    _: KW_ONLY
    every: int = 1

    name: ClassVar[str] = "step"
    cost: ClassVar[Cost] = Cost(fewest=2, rough=3, full=3, share=3.8, gap=32)
    priority: ClassVar[int] = 1  # once the trace has let go of its previous Hessian
    independent: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_number("rtol", self.rtol, positive=True, below=1)
        check_count("every", self.every)

    def check(self, setup: Setup) -> None:
        if setup.optimizer is None:
            raise ValueError("Step() follows an optimizer's updates: pass optimizer= as well.")

    def anticipate(self, setup: Setup) -> AbstractContextManager[Update]:
        return Update(setup.source, setup.optimizer).watching()

    def measure(self, hessian: Turn, state: State) -> tuple[Results, State]:
        update: Update | None = hessian.anticipated
        if update is None or not update.was_seen():
            return {}, state
        source = hessian.setup.source
        operator = source.at(hessian.trained_on or hessian.operator.batches)
        direction = update.undo(as_trained(operator, source, update.training))
        length = math.sqrt(_sums(operator, (direction, direction))[0])
        if not math.isfinite(length):
            raise CurvatureError("The update is not finite. Step resumes once the weights are.")
        results: dict[str, Estimate] = {}
        if length:
            with suppress(NoTargets):
                line = _Line(operator.open(), direction.div_(length))
                results, state = self._along(line, length, update.rate, hessian, state)
                line.charge()
        update.release()
        if operator.shape[0] > CACHED_ELEMENTS:  # even a small graph holds the old weights
            source.workspace.release()
        return results, state

    def _along(
        self, line: _Line, length: float, rate: Estimate | None, turn: Turn, state: State
    ) -> tuple[dict[str, Estimate], State]:
        fall, bend = line.fall, line.bend
        results = {"step/sharpness": bend} | ({} if rate is None else {"step/lr": rate})
        turn.method = f"the update on the {'trained' if turn.trained_on else 'measured'} batch"
        if fall.low <= 0:
            return results, state
        ratio = bend.value / (2 * fall.value)
        doubt = (bend.stderr / 2 + abs(ratio) * fall.stderr) / fall.low
        results["step/ratio"] = _rounded(ratio * length, doubt * length)
        if line.operator.group.any(rate is None or rate.value <= 0) or rate is None:
            return results, state
        root, state = self._root(line, Parabola(fall.value, ratio), length, turn, state)
        if root is not None:
            low, high = root.low * rate.low / length, root.high * rate.high / length
            value = root.value * rate.value / length
            results["step/critical_lr"] = Estimate(value, (high - low) / 3.92, low, high)
        return results, state

    def _root(
        self, line: _Line, start: Parabola, length: float, turn: Turn, state: State
    ) -> tuple[Estimate | None, State]:
        def passes(limit: int) -> int:
            return (limit - line.operator.tally.products) * _PASSES_A_PRODUCT - _GRAPH_PASSES

        most = min(max(passes(turn.limit), _USUAL_PASSES), passes(turn.cap), _MOST_PASSES)
        guess = _guess(start, length, line.operator.loss, state)
        line.operator.workspace.make_room()  # the product's graph is done with
        search = RootSearch(line.change, start, line.noise(start, guess, self.rtol), self.rtol)
        scale = max(abs(line.operator.loss) / start.fall, length, search.floor, start.root)
        root = search.run(
            guess, max(most - line.passes, 2), state.get("power", 1.0), _FARTHEST * scale
        )
        turn.capped = not search.settled and most < _MOST_PASSES
        if root is not None:
            state = {"distance": root.value, "agreement": root.value * start.ratio}
            state["power"] = search.power
        return root, state

    def sensitivity(self, key: str, results: Results) -> float:
        """To the error of `precision="bfloat16"`, which this track does not use."""
        return 0.0


class _Line:
    """The loss along a direction of unit length, with its `fall` and its `bend` at the start."""

    def __init__(self, operator: Operator, direction: torch.Tensor) -> None:
        self.operator, self.direction, self.passes = operator, direction, 0
        self.eps = torch.finfo(operator.dtype).eps
        error = _PRODUCT_ROUNDINGS * self.eps
        self.fall = self._part_of(operator.gradient().neg_(), error)
        error = error if operator.differentiates_twice else _DIFFERENCES_ERROR
        self.bend = self._part_of(operator.multiply(direction[None])[0], error)

    def _part_of(self, vector: torch.Tensor, error: float) -> Estimate:
        along, squared = _sums(self.operator, (vector, self.direction), (vector, vector))
        if not math.isfinite(along + squared):
            raise CurvatureError("The loss's derivatives overflow. Step resumes once they do not.")
        return _rounded(along, error * math.sqrt(squared))

    def change(self, distance: float) -> float:
        self.passes += 1
        return self.operator.loss_along(self.direction, distance) - self.operator.loss

    def noise(self, start: Parabola, distance: float, rtol: float) -> float:
        """The rounding in a change of the loss.

        A loss can be a small difference of large numbers, or be small throughout. Where that could
        matter, a step so short that the parabola holds shows which.
        """
        size = abs(self.operator.loss)
        least, usual = (_LOSS_ROUNDINGS * self.eps * scale for scale in (size, max(size, 1.0)))
        if start.fall * distance * rtol > _CLEAR * usual:
            return usual
        change, expected = self.change(distance / 64), start(distance / 64)
        seen = 4 * abs(change - expected) if math.isfinite(change) else 0.0
        return max(seen, least if seen < abs(expected) else usual)

    def charge(self) -> None:
        """Count the gradient and the forward passes as the products that they cost."""
        self.operator.tally.products += math.ceil((_GRAPH_PASSES + self.passes) / _PASSES_A_PRODUCT)


def _guess(start: Parabola, length: float, loss: float, state: State) -> float:
    """How far the root is: by the parabola, unless that was far off last time."""
    agreement = state.get("agreement", 1.0)
    if start.ratio > 0 and 0.5 < agreement < 2:
        distance = agreement / start.ratio
    else:
        distance = state.get("distance") or (1 / abs(start.ratio) if start.ratio else math.inf)
    # A parabola that came back any later would have taken the loss below zero.
    return min(distance, max(4 * abs(loss) / start.fall, length))


def _sums(operator: Operator, *pairs: tuple[torch.Tensor, torch.Tensor]) -> list[float]:
    return to_floats(list(operator.total(torch.stack([dots(a, b) for a, b in pairs]))))


def _rounded(value: float, error: float) -> Estimate:
    return Estimate(value, error, value - 1.96 * error, value + 1.96 * error)
