"""Random compositions of layers, ties, wrappers, losses, layouts and options.

Each trains beside an unmonitored twin, and every number that it reports meets a dense float64
matrix. `COMPOSITIONS=100 pytest tests/test_compositions.py` tries a hundred times as many.
"""

import os
import warnings
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations

import pytest
import torch
from support.composed import claims
from support.composed.claims import WIDER, Claim
from support.composed.problems import draw
from support.composed.reference import Reference
from support.truth import fingerprint

from torch_dynest import BatchSharpness, CurvatureError, HessianMonitor, Step

SEEDS = range(12 * int(os.environ.get("COMPOSITIONS", "1")))
STEPS = 3
# These speak of wide intervals or of another mode, and so excuse no wrong number.
NO_EXCUSE = ("max_products=", "mode='eval'")
# Close neighbours can hide these whatever the probes, so their misses are only counted.
CROWDED = ("eigenvalue/min", "sharpness/preconditioned")


class Products:
    """A user's track. Unlike an estimate, a product shows the smallest fault in the matrix."""

    name, every = "products", 1

    def measure(self, hessian, state):
        vectors = torch.randn(hessian.shape[0], 2, generator=torch.Generator().manual_seed(0))
        self.found = (hessian @ vectors.to(hessian.dtype)).double(), vectors.double()
        self.operator = hessian.operator
        return {}, state


@dataclass
class Outcome:
    claims: list = field(default_factory=list)
    refusals: list = field(default_factory=list)
    warnings: list = field(default_factory=list)
    untouched: bool = False

    @property
    def wrong(self):
        return [claim for claim in self.claims if not claim.holds(WIDER)]


def train(problem, model, optimizer):
    """Yields each step's number, its batch and the parameters before it."""
    for step in range(STEPS):
        batch = problem.batch(problem.groups[step % 2])
        named = model.named_parameters(remove_duplicate=False)
        before = {name: p.detach().clone() for name, p in named}
        optimizer.zero_grad()
        problem.loss(model, batch).backward()
        optimizer.step()
        yield step, batch, before


@torch.random.fork_rng(devices=[])
def judge(problem, reading, products, model, optimizer, before):
    groups = problem.measured_groups(reading.step)
    reference = Reference(problem, model, groups)
    if not problem.is_knowable or reference.is_at_kink():
        # The estimates must still be those of the products' own matrix
        own = products.operator.multiply(torch.eye(len(reference.start), dtype=problem.dtype))
        found = claims.of_spectrum(reading, reference, own.double())
        if problem.feed == "resampled":  # the trace is of other data, but the matrix is symmetric
            return found + claims.of_products(*products.found, reference, own.double())
        return found + claims.of_trace(reading, reference, own.double())
    dense = reference.dense()
    found = claims.of_products(*products.found, reference, dense)
    found += claims.of_spectrum(reading, reference, dense)
    found += claims.of_stability(reading, reference, dense, model, optimizer)
    if problem.feed == "resampled":
        reference = Reference(problem, model, problem.groups)
        dense = reference.dense()
    found += claims.of_trace(reading, reference, dense)
    if Step() in problem.tracks:
        groups = [problem.groups[reading.step % 2]] if problem.trained_on else groups
        reference = Reference(problem, model, groups, before=before)
        found += claims.of_step(reading, reference, model, optimizer.param_groups[0]["lr"])
    if BatchSharpness(0.3) in problem.tracks:
        batches = combinations(range(2 * problem.examples - 1), problem.examples)
        references = (Reference(problem, model, [batch], before={}) for batch in batches)
        found += claims.of_batch_sharpness(reading, references)
    unjudged = reading.keys() - {claim.key for claim in found}
    assert not unjudged
    return found


@cache
def outcome_of(seed, probes=0):
    problem, outcome, products = draw(seed), Outcome(), Products()
    twin = problem.network()
    optimizer = problem.optimizer_of(twin)
    expected = [fingerprint(twin, optimizer) for _ in train(problem, twin, optimizer)]

    model, seen = problem.network(), []
    optimizer = problem.optimizer_of(model)
    options = {"tracks": [*problem.tracks, products], "optimizer": optimizer, "progress": False}
    options |= {"every": 1, "on_error": "raise", "seed": 2 * seed + probes, **problem.options}
    is_dear = problem.feed == "resampled" or options.get("backend") == "finite_difference"
    options["max_products"] = 64 if is_dear else 192
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "torch_dynest")
        try:
            monitor = HessianMonitor(model, problem.loss, **problem.data(), **options)
        except CurvatureError as error:  # it cannot be compiled
            return Outcome(refusals=[str(error)], untouched=True)
        for step, batch, before in train(problem, model, optimizer):
            given = batch if problem.feed == "each step" else None
            try:
                reading = monitor.step(given, trained_on=batch if problem.trained_on else None)
            except CurvatureError as error:
                reading = None
                outcome.refusals.append(str(error))
            seen.append(fingerprint(model, optimizer))
            if reading is not None:
                assert reading.step == step
                outcome.claims += judge(problem, reading, products, model, optimizer, before)
        monitor.close()
    ours = [str(w.message) for w in caught if str(w.message).startswith("torch_dynest")]
    outcome.warnings = [text for text in ours if not any(mark in text for mark in NO_EXCUSE)]
    outcome.untouched = seen == expected
    return outcome


def faults_of(seed):
    """Now and then chance puts an estimate far out. A fault does so with other probes too."""
    wrong = [claim for claim in outcome_of(seed).wrong if claim.key not in CROWDED]
    return wrong and [c for c in wrong if c.key in {d.key for d in outcome_of(seed, 1).wrong}]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_run_is_untouched_and_each_number_is_right_or_refused_or_warned_of(seed):
    outcome = outcome_of(seed)
    assert outcome.untouched, draw(seed)
    assert outcome.claims or outcome.refusals, draw(seed)
    assert outcome.warnings or not faults_of(seed), (faults_of(seed), draw(seed))


def test_refusals_and_warnings_are_rare():
    excused = [seed for seed in SEEDS if outcome_of(seed).refusals or outcome_of(seed).warnings]
    assert len(excused) <= max(3, 0.15 * len(SEEDS)), excused


def test_the_intervals_are_narrow_and_hold_as_often_as_they_say():
    found = [c for seed in SEEDS if not outcome_of(seed).warnings for c in outcome_of(seed).claims]
    sampled = [c for c in found if "trace" in c.key or c.key.startswith("moment")]
    assert sum(map(Claim.holds, sampled)) >= 0.9 * len(sampled)
    assert sum(not c.holds(WIDER) for c in found) <= 1 + 0.003 * len(found)
    traces = [c for c in found if c.key == "trace"]
    narrow = [c for c in traces if c.estimate.high - c.estimate.low <= 0.25 * abs(c.truth)]
    assert len(narrow) >= 0.75 * len(traces)
