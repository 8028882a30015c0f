"""Runs the tracks of one reading on one Hessian, each within its budget and apart from the rest."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter
from typing import Any, TypeVar

from torch_dynest.curvature.memory import clear_frames
from torch_dynest.curvature.operator import Operator
from torch_dynest.devices import wait_for
from torch_dynest.errors import CurvatureError
from torch_dynest.hessian import HessianTurn
from torch_dynest.reading import outputs
from torch_dynest.reading.first_reading import ROUGH_PRODUCTS, Prices, time_products
from torch_dynest.reading.memory import Contents, Memory
from torch_dynest.reading.schedule import Bill, Plan
from torch_dynest.results import Estimate, Spectrum
from torch_dynest.seeds import derive
from torch_dynest.tracks.common.rounding import measure_rounding, with_rounding
from torch_dynest.tracks.protocol import Track, cost_of
from torch_dynest.tracks.turn import Setup

T = TypeVar("T")


@dataclass
class Findings:
    """By track. `product` is the time of one, if the plan was untimed."""

    results: dict[str, dict[str, Estimate | Spectrum]] = field(default_factory=dict)
    methods: dict[str, str] = field(default_factory=dict)
    bills: dict[str, Bill] = field(default_factory=dict)
    errors: dict[str, Exception] = field(default_factory=dict)
    short: list[str] = field(default_factory=list)  # those that max_products stopped
    loss: float | None = None
    alpha: float | None = None
    product: float | None = None


class Reader:
    """On several ranks a track reports on all of them, or on none."""

    def __init__(
        self, setup: Setup, tracks: Mapping[str, Track], memory: Memory, max_products: int
    ) -> None:
        self.setup, self.source, self.tracks = setup, setup.source, tracks
        self.memory, self.max_products = memory, max_products
        self._anticipated: dict[str, Any] = {}
        self._waiting = ExitStack()

    def anticipate(self, plan: Plan) -> None:
        """Tell the tracks that wish to know that the next training step ends in this reading."""
        self.stand_down()
        for name in plan.budgets:
            if enter := getattr(self.tracks[name], "anticipate", None):
                self._anticipated[name] = self._waiting.enter_context(enter(self.setup))

    @property
    def anticipates(self) -> bool:
        return bool(self._anticipated)

    def stand_down(self) -> None:
        self._anticipated = {}
        self._waiting.close()

    def read(self, plan: Plan, batches: list[Any], trained_on: Sequence[Any]) -> Findings:
        """Raises if the Hessian itself cannot be had. A track's own error is in the findings."""
        try:
            return _Reading(self, plan, batches, trained_on, self._anticipated).run()
        except Exception:
            self.memory.forget(list(self.tracks))
            raise
        finally:
            self.stand_down()
            self.source.workspace.release()
            self._secure()

    def _secure(self) -> None:
        try:
            with self.source.group.together():
                self.memory.secure()
        except Exception:  # there is no room for a copy of the weights
            self.memory.forget(list(self.tracks))


class _Reading:
    def __init__(
        self,
        reader: Reader,
        plan: Plan,
        batches: list[Any],
        trained_on: Sequence[Any],
        anticipated: Mapping[str, Any],
    ) -> None:
        self.setup, self.source, self.memory = reader.setup, reader.source, reader.memory
        self.tracks = {name: reader.tracks[name] for name in plan.budgets}
        self.plan, self.batches, self.trained_on = plan, batches, trained_on
        self.anticipated, self.max_products = anticipated, reader.max_products
        self.start = self.source.tally.products
        self.cap = self.limit = self.start + self.max_products
        self.found, self.scratch = Findings(), dict[str, Any]()
        self._operator: Operator | None = None
        self._prices: Prices | None = None  # where a first reading is a full one
        self._timed_at = 0.0

    def run(self) -> Findings:
        contents = self._attempt(self._begin)
        names = list(self.tracks)
        for place, name in enumerate(names):
            if self.cap - self.source.tally.products < cost_of(self.tracks[name]).fewest:
                self.found.short.append(name)
            else:
                self._take_turn(name, names[place + 1 :], contents)
        if not self.found.bills:
            raise CurvatureError(
                f"max_products={self.max_products} leaves nothing to measure with. Raise it."
            )
        contents.readings += 1
        return self.found

    def _attempt(self, work: Callable[[], T]) -> T:
        return self.source.persevere(work, [*self.batches, *self.trained_on], insist=False)

    def _hessian(self, *, opened: bool) -> Operator:
        """It is made anew where memory has run out, and the batches are now in more pieces."""
        operator, pieces = self._operator, self.source.workspace.pieces
        if operator is None or self.source.group.any(operator.pieces not in (0, pieces)):
            operator = self._operator = self.source.at(self.batches)
        return (
            operator.open() if opened and self.source.group.any(not operator.pieces) else operator
        )

    def _begin(self) -> Contents:
        apart = all(getattr(track, "independent", False) for track in self.tracks.values())
        operator = self._hessian(opened=self.plan.untimed or not apart)
        self.found.loss = operator.loss if operator.pieces else None
        if self.plan.untimed:
            prices = time_products(operator, self._clock, self.max_products)
            self.found.product, self._timed_at = prices.single, self._clock()
            if prices.allow(list(map(cost_of, self.tracks.values()))):
                self._prices = prices
            else:
                self.limit = min(self.cap, self.start + ROUGH_PRODUCTS)
        contents = self.memory.recall(operator)
        if operator.pieces:
            measure_rounding(self.source, operator, contents.shared, contents.readings)
        return contents

    def _take_turn(self, name: str, later: list[str], contents: Contents) -> None:
        found, started, before = self.found, self._clock(), self.source.tally.products
        capped = False
        try:
            turn, results, state = self._attempt(partial(self._measure, name, later, contents))
        except Exception as error:
            if self.source.group.broken:
                raise
            clear_frames(error)
            found.errors[name] = error
            self.memory.forget([name])
        else:
            found.results[name], contents.tracks[name] = results, state
            found.methods[name] = self.source.label + (
                turn.method or type(self.tracks[name]).__name__
            )
            found.alpha = turn.alpha if found.alpha is None else found.alpha
            capped = turn.capped
            if capped and not turn.hurried:
                found.short.append(name)
        spent = contents.taken[name] = self.source.tally.products - before
        found.bills[name] = Bill(self._clock() - started, spent, capped)

    def _measure(self, name: str, later: list[str], contents: Contents) -> tuple[Any, Any, Any]:
        track = self.tracks[name]
        operator = self._hessian(opened=not getattr(track, "independent", False))
        now, fewest = self.source.tally.products, cost_of(track).fewest
        cap = max(self.cap - self._reserve(self.cap - now, later, contents), now + fewest)
        limit = self.limit - self._reserve(self.limit - now, later, contents)
        turn = HessianTurn(
            setup=self.setup,
            operator=operator,
            seed=derive(derive(self.source.objective.seed, contents.restarts), name),
            cap=cap,
            limit=int(min(cap, max(min(limit, now + self._budget(name, later)), now + fewest))),
            index=contents.readings,
            shared=contents.shared,
            scratch=self.scratch,
            trained_on=self.trained_on,
            anticipated=self.anticipated.get(name),
        )
        returned = track.measure(turn, contents.tracks.get(name, {}))
        taken = {key for results in self.found.results.values() for key in results}
        results, state = outputs.checked(returned, taken)
        return turn, with_rounding(track, results, contents.shared), state

    def _budget(self, name: str, later: list[str]) -> float:
        if self._prices is None:
            return self.plan.budgets[name]
        (elapsed,) = self.source.group.largest(self._clock() - self._timed_at)
        own, *others = (cost_of(self.tracks[each]) for each in (name, *later))
        return self._prices.budget(own, others, elapsed)

    def _reserve(self, left: int, later: list[str], contents: Contents) -> int:
        """Later tracks keep a fair share, or twice what they are likely to take if that is less."""
        fair = max(left, 0) // (len(later) + 1)
        likely = [contents.taken.get(name, cost_of(self.tracks[name]).full) for name in later]
        return sum(min(fair, 2 * count) for count in likely)

    def _clock(self) -> float:
        wait_for(self.source.device)
        return perf_counter()
