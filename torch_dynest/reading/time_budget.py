"""The schedule of `every="auto"`: the cadence comes first, and precision takes what is left."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from torch_dynest.curvature.group import Group
from torch_dynest.reading.schedule import Bill, Plan, Schedule, Timing, first_true
from torch_dynest.tracks.protocol import Track, cost_of

_MARGIN = 0.85  # readings also slow the next training steps, by evicting their caches
# Beside the first reading, a short run may spend this much ahead of the budget.
_ALLOWANCE_STEPS, _ALLOWANCE_SECONDS = 200, 1.0
_UP_FRONT, _RELEASE = 0.2, 500  # seconds of it at once, and the steps over which most follows
_STALL_STEPS, _STALL_SECONDS = 70, 2.0  # what a call may be planned to take
_STEPS_A_PRODUCT = 2.5
_TRIFLE = 0.05 / 64  # seconds for each step of its gap, which a track may take in any case
_RECENT = 0.01  # of the run
_LONGEST_WAIT = 10**7


class TimeBudget(Schedule):
    """Keeps the monitor within a share of wall time.

    Training earns each track credit, and a track runs once that covers its next turn. A turn is
    allowed what the track earns over its `gap`. The lead track sets the pace, and the others join
    its readings: they share its graph, and programs can count on its keys. All is planned at a
    reading, from times that the ranks agree on, so that they decide alike.
    """

    def __init__(self, overhead: float, tracks: Mapping[str, Track], group: Group) -> None:
        super().__init__(1, tracks)
        self.rate, self.group = _MARGIN * overhead / (1 - overhead), group
        self.costs = {name: cost_of(track) for name, track in tracks.items()}
        self.lead = self._most_frequent(tracks)
        self.credit = self._shared_out(_UP_FRONT)
        self.bills: dict[str, Bill] = {}  # each track's last
        self.ran_at = dict.fromkeys(tracks, -1)
        self.step = 0.0  # seconds of training between two calls
        self.stall = _STALL_SECONDS
        self._product: float | None = None
        self._settled = 0  # the call up to which credit has been given
        self.plan = replace(self.plan, untimed=True)

    def load_state_dict(self, state: Mapping[str, Any], call: int) -> None:
        super().load_state_dict(state, call)
        self._settled, self._product = call, None  # this may be other hardware
        self.ran_at = dict.fromkeys(self.tracks, call - 1)
        self.plan = replace(self.plan, untimed=True)

    def closing(self, call: int) -> Plan:
        able = [name for name, track in self.tracks.items() if not hasattr(track, "anticipate")]
        if not able or call in self.ran_at.values() or self._product is None:
            return Plan()
        stale = [name for name in able if self.ran_at[name] < call - max(_RECENT * call, 1)]
        if self._most_frequent(able) not in stale:
            return Plan()
        return Plan(self._within_stall(sorted(stale, key=lambda name: -self.costs[name].share)))

    def _most_frequent(self, names: Iterable[str]) -> str:
        return min(names, key=lambda name: self.tracks[name].every)

    def _replan(self, call: int, timing: Timing | None) -> None:
        if timing is not None:
            self._settle(call, self._agreed(timing))
        ahead = call - self._settled

        def solvent(wait: int) -> list[str]:
            credit = self._earned(ahead + wait, needs)
            return [name for name in self.tracks if credit[name] >= needs[name]]

        needs = {name: self._expected(name) for name in self.tracks}
        wait = first_true(lambda n: self.lead in solvent(n), _LONGEST_WAIT)
        names = solvent(wait) if self.lead in solvent(wait) else []
        # The longest wait goes first, so that none is crowded out for good.
        due = sorted((name for name in names if self.waits[name] <= 0), key=self.ran_at.__getitem__)
        self.next_call = call + wait
        self.plan = Plan(self._within_stall(due), untimed=self._product is None)

    def _agreed(self, timing: Timing) -> Timing:
        """The slowest rank's reading, and the fastest rank's training."""
        own = [bill.seconds for bill in timing.bills.values()]
        *seconds, common, negated = self.group.largest(*own, timing.common, -timing.training)
        pairs = zip(timing.bills.items(), seconds, strict=True)
        bills = {name: replace(bill, seconds=agreed) for (name, bill), agreed in pairs}
        return Timing(bills, common, -negated, timing.product)

    def _settle(self, call: int, timing: Timing) -> None:
        self.ran_at.update(dict.fromkeys(timing.bills, call))
        if timing.product is not None:  # the first reading is part of the allowance
            self._product, self.step = timing.product, timing.product / _STEPS_A_PRODUCT
            for name, bill in timing.bills.items():  # its own seconds are swollen by warming up
                self.bills[name] = replace(bill, seconds=max(bill.products, 1) * timing.product)
        else:
            self.step = timing.training / max(call - self._settled, 1)
            needs = {name: self._expected(name) for name in self.tracks}
            self.credit = self._earned(call - self._settled, needs)
            payer = self.lead if self.lead in timing.bills else next(iter(timing.bills))
            for name, bill in timing.bills.items():
                seconds = bill.seconds + timing.common * (name == payer)
                self.credit[name] -= seconds
                # A turn that failed at once says nothing of what a product costs.
                if bill.products or not self.bills.get(name, bill).products:
                    self.bills[name] = replace(bill, seconds=seconds)
        self._settled = call
        # The user's step may hold far more data than the measured batch.
        step = min(self.step, (self._product or math.inf) / _STEPS_A_PRODUCT)
        self.stall = max(_STALL_SECONDS, _STALL_STEPS * step)

    def _earned(self, calls: int, needs: Mapping[str, float]) -> dict[str, float]:
        """The credit after that many more calls. What a track cannot use goes to the lead."""
        before, after = (math.exp(-(self._settled + n) / _RELEASE) for n in (0, calls))
        allowance = max(_ALLOWANCE_SECONDS - _UP_FRONT, _ALLOWANCE_STEPS * self.step)
        income = self.rate * self.step * calls + allowance * (before - after)
        gains, credit, spare = self._shared_out(income), {}, 0.0
        for name, gain in gains.items():
            credit[name] = self.credit[name] + gain
            # Twice the need, since a track may have to wait for the lead's next reading.
            if name != self.lead and credit[name] > 2 * needs[name]:
                spare, credit[name] = spare + credit[name] - 2 * needs[name], 2 * needs[name]
        credit[self.lead] = min(credit[self.lead] + spare, max(self.stall, needs[self.lead]))
        return credit

    def _shared_out(self, seconds: float) -> dict[str, float]:
        total = sum(cost.share for cost in self.costs.values())
        return {name: seconds * cost.share / total for name, cost in self.costs.items()}

    def _price(self, name: str) -> float:
        """Seconds for each product of a track, with its other work."""
        bill = self.bills.get(name, Bill(self._product or 0.0, 1))
        return max(bill.seconds / max(bill.products, 1), 1e-9)

    def _budget(self, name: str) -> int:
        cost = self.costs[name]
        income = self._shared_out(self.rate * self.step)[name]
        seconds = min(max(income, _TRIFLE) * cost.gap, self.stall / 2)
        return max(int(seconds / self._price(name)), cost.rough, cost.fewest)

    def _expected(self, name: str) -> float:
        bill, budget = self.bills.get(name), self._budget(name)
        products = budget if bill is None or bill.capped else min(max(bill.products, 1), budget)
        return products * self._price(name)

    def _within_stall(self, names: list[str]) -> dict[str, float]:
        """The budgets of the lead and the first that fit in one call. Others keep their credit."""
        budgets, seconds = dict[str, float](), 0.0
        for name in sorted(names, key=lambda name: name != self.lead):
            needed = self._budget(name) * self._price(name)
            if set(budgets) <= {self.lead} or seconds + needed <= self.stall:
                budgets[name], seconds = self._budget(name), seconds + needed
        return {name: budgets[name] for name in self.tracks if name in budgets}
