"""The paper's recursion, with budget and damping from measured variances."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_dynest.arguments import check_number
from torch_dynest.belief import Belief
from torch_dynest.devices import Array
from torch_dynest.policies.evidence import TINY, TRUSTED, Evidence, Verdict
from torch_dynest.sampling import Step

_FIRST_SAMPLES = 8  # without a past: a few signs can all agree by chance
_SEARCH = 4096  # samples that must all agree before a function counts as constant
_HEAD_START = 16
_GROWTH = 4  # a round multiplies the samples by this at most: early variances are rough
_PLANNED_QUANTILE = 2.05  # a wider one comes from few samples, and will shrink with more
_EXPLORATION = 0.05  # share of the cost that may go to seeing whether reuse pays again
_LONGEST_WAIT = 9


@dataclass(frozen=True)
class Adaptive:
    """Spends what it takes to keep the 95% interval within `max(atol, rtol * |value|)`.

    The default policy. A few paired samples show how far the state moved. More follow in
    proportion, or fresh ones where those are cheaper. It needs no bounds and ignores `alpha`.

    A value near zero has no relative error to speak of, so |value| counts as at least a fraction
    of one sample's standard deviation (the estimator's `floor`).
    """

    rtol: float = 0.05
    atol: float = 0.0

    def __post_init__(self) -> None:
        check_number("rtol", self.rtol)
        check_number("atol", self.atol)
        if self.rtol == self.atol == 0:
            raise ValueError("rtol and atol are both 0, which no budget meets: pass rtol=0.05.")

    def advance(self, step: Step, last: Belief | None) -> Belief:
        return _Rounds(self, step, last).run()


class _Rounds:
    """Adds rounds of samples to one step until its interval is narrow enough."""

    def __init__(self, policy: Adaptive, step: Step, last: Belief | None) -> None:
        self.policy, self.step, self.evidence = policy, step, Evidence(step, last)
        self.notes, self.pilot, self.lead = (
            self.evidence.notes,
            self.evidence.pilot,
            self.evidence.lead,
        )
        self.rare: bool = getattr(step.estimator, "rare_changes", False)

    def run(self) -> Belief:
        step, evidence = self.step, self.evidence
        exact_cost = step.exact_cost()
        if self._starts_exact(exact_cost):
            return self._exact({})
        may_pair = step.previous is not None and self.notes.get("wait") == 0
        pairing = may_pair and self._affordable(pairing=True) >= 2
        self._draw(self._first_round(pairing), pairing)
        while True:
            verdict = evidence.weigh()
            belief, taken = verdict.belief, evidence.count
            half_width, quantile = self._half_width(verdict), belief.quantile[self.lead]
            target = np.maximum((half_width / np.minimum(quantile, _PLANNED_QUANTILE)) ** 2, TINY)
            fresh_need = float((verdict.spread[self.lead] / target).max())
            pair_need = evidence.pairs_needed(verdict, target)
            notes = {
                "spread": verdict.spread,
                "spread_dof": verdict.dof,
                "target": target,
                "need": fresh_need,
                "wait": self._wait(fresh_need, pair_need),
            }
            done = bool((quantile * np.sqrt(belief.variance[self.lead]) <= half_width).all())
            pairing = pairing and not done and self._pairs_pay(verdict, fresh_need, pair_need)
            need = pair_need if pairing else taken * (belief.variance[self.lead] / target).max()
            if self.rare:
                gap = evidence.widest_gap()
                notes["jump"] = float((gap**2 / target).max())
                if not gap.any() and taken < _SEARCH:
                    done, pairing, need = False, False, _GROWTH * taken
            if done:
                return replace(belief, notes=notes)
            more = max(2, taken // 10, math.ceil(need - taken))
            # After a fall, the first rounds still show the old variance, and so too large a need.
            trusted = more if taken > TRUSTED * self.pilot else min(more, 2 * TRUSTED * self.pilot)
            if exact_cost <= min(trusted * (1 + pairing) * step.cost, step.remaining):
                return self._exact(notes)
            if self._affordable(pairing) < 2:
                step.capped = True
                return replace(belief, notes=notes)
            self._draw(min(more, (_GROWTH - 1) * taken), pairing)

    def _starts_exact(self, exact_cost: float) -> bool:
        """It may cost a first round, or two if a blind one would leave no room for it."""
        first, remaining = self._first_round(pairing=False) * self.step.cost, self.step.remaining
        is_last_chance = not self.notes and first + exact_cost > remaining
        return exact_cost <= min(first * (1 + is_last_chance), remaining)

    def _first_round(self, pairing: bool) -> int:
        if pairing and self.rare:
            # A change on a 1/k share of the samples can go unseen by k of them. With this many,
            # what it adds to the error stays a fraction of the tolerance.
            # Where values jump, one sample that does must not decide whether more are drawn
            # either: more would dilute each change that is seen, and the estimate would lag.
            need, jump = self.notes["need"], self.notes.get("jump", 0.0)
            return max(self.pilot, math.ceil(max(3 * need**0.5, 1.5 * (need * jump) ** (1 / 3))))
        if not self.notes:
            return max(self.pilot, _FIRST_SAMPLES)
        # Each round has a fixed cost, so start with what the last step needed, if that was little.
        return max(self.pilot, 0 if pairing else int(min(self.notes["need"], _HEAD_START)))

    def _affordable(self, pairing: bool) -> float:
        return self.step.remaining / ((1 + pairing) * self.step.cost)

    def _draw(self, k: int, pairing: bool) -> None:
        self.evidence.add(int(min(k, self._affordable(pairing))), paired=pairing)

    def _exact(self, notes: dict[str, Any]) -> Belief:
        value = self.step.exact()
        return Belief(value, np.zeros_like(value), np.full_like(value, 1e6), notes=notes)

    def _half_width(self, verdict: Verdict) -> Array:
        """The tolerance for each controlled component."""
        estimator = self.step.estimator
        floor = getattr(estimator, "floor", 0.25) * np.sqrt(verdict.spread)
        size = np.maximum(getattr(estimator, "magnitude", np.abs)(verdict.belief.value), floor)
        return np.maximum(self.policy.rtol * size[self.lead], self.policy.atol)

    def _pairs_pay(self, verdict: Verdict, fresh_need: float, pair_need: float) -> bool:
        taken, affordable = self.evidence.count, self._affordable(pairing=False)
        if min(2 * (pair_need - taken), fresh_need - taken) <= affordable:
            return 2 * (pair_need - taken) < fresh_need - taken
        # Neither gets there under the cap: would pairs match all that fresh samples can reach?
        reachable = np.maximum(verdict.spread[self.lead] / (taken + affordable), TINY)
        return 2 * (self.evidence.pairs_needed(verdict, reachable) - taken) < affordable

    def _wait(self, fresh_need: float, pair_need: float) -> int:
        """How many steps go without pairs before they are tried again."""
        if self.evidence.pairs is None:
            return max(self.notes.get("wait", 0) - 1, 0)
        if 2 * max(pair_need, self.pilot) < fresh_need:
            return 0
        return min(int(self.pilot / (_EXPLORATION * max(fresh_need, self.pilot))), _LONGEST_WAIT)
