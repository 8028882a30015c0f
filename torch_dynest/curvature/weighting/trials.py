"""Forward passes on pooled, split and doubled batches, which test how their losses combine."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeVar

import torch

from torch_dynest.curvature.autodiff.tape import Tape
from torch_dynest.curvature.memory import is_out_of_memory
from torch_dynest.curvature.weighting.shares import RULES, Share, share_of
from torch_dynest.sandbox.batches import example_axes, leaves
from torch_dynest.sandbox.cutting import joined, part
from torch_dynest.sandbox.internals import output_metadata

T = TypeVar("T")
Run = Callable[[Any], torch.Tensor]  # a batch's loss

_TOLERANCE = 5e-6  # of a loss in float32
_ON_DEVICES = 1e-4  # an accelerator picks its kernels, and their order of adding, by shape


@dataclass(frozen=True)
class Evidence:
    """The `RULES` that no trial ruled out, with the examples taken to be `example_axes[guess]`.

    `summed` is the best guess where that leaves both a sum and a mean, or neither.
    """

    rules: frozenset[str]
    summed: bool
    guess: int = 0
    densities: frozenset[float] = frozenset()  # of the batches that were at hand
    splits: bool = False  # whether one batch's parts gave its loss, whatever the other trials gave
    pools: bool = False  # whether two different batches could be joined
    is_idle: bool = False  # whether each part was still a mean over as many targets as the whole

    def settles(self, shares: Sequence[Share]) -> bool:
        """Whether trials on these batches could add nothing."""
        seen = self.densities.issuperset(share.density(self.guess) for share in shares)
        return self.has_power and (seen or not self.rules >= {"targets", "examples"})

    @property
    def has_power(self) -> bool:
        return "batches" not in self.rules


Trial = tuple[Sequence[Share], float]  # some parts, and the loss on all of them at once


class Experiment:
    """Forward passes on at most two batches at once, with a graph of at most one."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._rounding = 0.0  # the relative error that narrow types may cause in a loss

    def evidence(self, shares: Sequence[Share]) -> Evidence:
        """From batches of which at least one has targets."""
        largest = max(shares, key=lambda s: (s.targets != 0, s.examples(0), -s.targets))
        first = None
        for guess in range(len(example_axes(largest.batch))):
            found = self._along(guess, largest.batch, shares)
            if found is None:
                continue
            if first is None and (found.rules or found.splits) and not found.is_idle:
                return found
            # The examples may lie along another axis, as in a time-major batch. Parts along
            # the time axis can pass too, so the graph must say the same, and a doubt remains
            # unless the batches fit together along this axis alone.
            first = first or found
            if found.has_power and ("sum" if first.summed else "targets") in found.rules:
                is_clear = found.pools and not first.pools
                return found if is_clear else replace(found, rules=found.rules | {"batches"})
        return first or Evidence(frozenset(RULES), largest.summed and largest.targets == 1)

    def _along(self, guess: int, batch: Any, shares: Sequence[Share]) -> Evidence | None:
        whole = self._measure(batch)
        # Unequal parts, since equal ones would pass under any weights.
        parts = _attempt(lambda: self._parts(batch, guess, (0, 1 / 6, 1 / 2, 1))) or []
        single = next((share for share in parts if share.targets), whole)
        doubled = self._pooled(single, single, guess)
        trials: list[Trial] = [(parts, whole.loss)] if parts[1:] else []
        splits = bool(trials and self._passing(trials, guess))
        if parts[1:] and whole.examples(guess) <= 3:  # too few to be cut unequally
            trials += self._pooled(single, whole, guess)
        pooled: list[Trial] = []
        for pair in _telling_pairs(shares, guess):
            first, second = (self._measure(share.batch) for share in pair)
            pooled += self._pooled(first, second, guess)
        trials += pooled
        if not trials and not doubled:
            return None
        rules, by_doubling = self._passing(trials + doubled, guess), self._passing(doubled, guess)
        if ("sum" in by_doubling) != ("batches" in by_doubling):
            summed = "sum" in by_doubling
        else:
            constant = single is not whole and single.targets == whole.targets
            summed = whole.summed and (whole.targets == 1 or constant)
        if rules == {"sum"} and _carries_its_divisor(whole):  # no cut changes that number
            rules, summed = rules | {"targets"}, False
        densities = frozenset(share.density(guess) for share in shares)
        is_idle = not whole.summed and len(parts) > 1 and whole.targets > 1
        is_idle &= all(share.targets == whole.targets for share in parts)
        return Evidence(rules, summed, guess, densities, splits, bool(pooled), is_idle)

    def _pooled(self, first: Share, second: Share, guess: int) -> list[Trial]:
        """The trial of two batches as one, if they can be joined and then fit."""
        try:
            counts = [share.examples(guess) for share in (first, second)]
            both = joined(first.batch, second.batch, counts, example_axes(first.batch)[guess][1])
            value = _attempt(lambda: self._value(both))
            if value is None and first is second:  # a loss that takes a gradient needs its graph
                value = float(self._run(both).detach())
        except Exception:
            return []
        return [] if value is None else [([first, second], value)]

    def split(self, batch: Any, count: int) -> tuple[Share, list[tuple[Any, float]]] | None:
        """The batch's share, and up to `count` parts with weights that provably give its loss."""
        whole = _attempt(lambda: self._value(batch))
        if whole is None:  # the loss takes a gradient itself, and the whole graph does not fit
            return None
        cuts, fitted = [i / count for i in range(count + 1)], False
        for guess, (examples, _) in enumerate(example_axes(batch)):
            try:
                parts = self._parts(batch, guess, cuts) if examples > 1 else []
            except Exception as error:
                if is_out_of_memory(error) and not fitted:
                    raise
                continue  # those were not the examples
            if not parts:
                continue
            fitted = True
            counted, targets = [p for p in parts if p.targets], [p.targets for p in parts]
            if not math.isfinite(whole) and not any(math.isfinite(p.loss) for p in counted):
                rule: str | None = "targets"  # there is no number to get wrong
            else:
                rule = self._proven(parts, whole, guess)
            if rule is not None:
                total = max(targets) if rule == "sum" else sum(targets)
                weights = weights_of(parts, rule, guess)
                pieces = [(p.batch, weight) for p, weight in zip(parts, weights, strict=True)]
                return Share(batch, whole, total, parts[0].summed), pieces
        return None

    def _proven(self, parts: Sequence[Share], whole: float, guess: int) -> str | None:
        rules = self._passing([(parts, whole)], guess)
        losses = [share.loss for share in parts if share.targets]
        # Where all parts have one loss, as at zero weights, any cut and any weights would pass.
        alike = len(losses) > 1 and max(losses) - min(losses) <= 4 * _TOLERANCE * abs(whole)
        if alike and rules != {"sum"}:
            return None
        return next((rule for rule in RULES[:3] if rule in rules), None)

    def _passing(self, trials: Sequence[Trial], guess: int) -> frozenset[str]:
        """The rules that hold in all trials. Rounding is allowed for only if none holds without."""
        for relative, absolute in ((_TOLERANCE, 0.0), (4 * _TOLERANCE + self._rounding, 2e-7)):
            rules = set(RULES)
            for parts, whole in trials:
                for rule in RULES:
                    pairs = zip(weights_of(parts, rule, guess), parts, strict=True)
                    terms = [weight * share.loss for weight, share in pairs if weight]
                    if not abs(sum(terms) - whole) <= relative * sum(map(abs, terms)) + absolute:
                        rules.discard(rule)
            if rules - {"batches"}:
                return frozenset(rules)
        return frozenset()

    def _parts(self, batch: Any, guess: int, fractions: Sequence[float]) -> list[Share]:
        examples, axis = example_axes(batch)[guess]
        cuts = sorted({math.ceil(examples * fraction - 1e-9) for fraction in fractions})
        return [self._measure(part(batch, examples, axis, a, b)) for a, b in pairwise(cuts)]

    def _measure(self, batch: Any) -> Share:
        loss = self._run(batch)
        self._rounding = self._rounding or _rounding(loss)
        return share_of(loss, batch)

    def _value(self, batch: Any) -> float:
        """A batch whose graph does not fit may still run."""
        with torch.no_grad():
            return float(self._run(batch))


def weights_of(shares: Sequence[Share], rule: str, guess: int) -> list[float]:
    amounts = [share.amount(rule, guess) for share in shares]
    total = 1.0 if rule == "sum" else sum(amounts) or 1.0
    return [amount / total for amount in amounts]


def _telling_pairs(shares: Sequence[Share], guess: int) -> list[tuple[Share, Share]]:
    """The batches on whose weights the rules differ most, and one without targets."""
    order = sorted(shares, key=lambda share: (share.density(guess), share.targets, share.loss))
    counted = [share for share in order if share.targets]
    pairs = [(counted[0], counted[-1])] if counted[1:] else []
    return pairs if order[0].targets else [*pairs, (order[0], counted[-1])]


def _rounding(loss: torch.Tensor) -> float:
    """Errors inside the network mostly average out. That of the last operation does not."""
    types = {out.dtype for node in Tape(loss, []).nodes for out in output_metadata(node)}
    spacings = [torch.finfo(dtype).eps for dtype in types if dtype.is_floating_point]
    return max(spacings) / 2 + 2 * torch.finfo(loss.dtype).eps + (0 if loss.is_cpu else _ON_DEVICES)


def _carries_its_divisor(share: Share) -> bool:
    """Whether the loss is a sum over a number in the batch, such as its count of tokens."""
    numbers = (
        leaf
        for leaf in leaves(share.batch)
        if type(leaf) in (int, float) or (isinstance(leaf, torch.Tensor) and leaf.numel() == 1)
    )
    return share.targets != 1 and any(math.isclose(float(n), share.targets) for n in numbers)


def _attempt(trial: Callable[[], T]) -> T | None:
    try:
        return trial()
    except Exception as error:
        if is_out_of_memory(error):
            raise
        return None  # those were not the examples, or the loss takes no such batch
