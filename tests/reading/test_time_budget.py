"""`every="auto"` on a made-up clock, which products and training steps alone move."""

import numpy as np
import pytest
import torch
from support.runs import criterion, holds, quadratic_monitor, small_problem, with_spectrum

from torch_dynest import BatchSharpness, Density, HessianMonitor, Moments, Sharpness, Step, Trace
from torch_dynest.curvature.group import Group
from torch_dynest.reading.schedule import Bill, Timing
from torch_dynest.reading.time_budget import TimeBudget

TRACKS = {track.name: track for track in (Trace(), Step(), Moments(), Sharpness(), Density())}
# Products to converge.
WANTED = {"trace": 150, "step": 3, "moments": 400, "sharpness": 20, "density": 256}


def simulate(step, product, steps, overhead=0.1, wanted=WANTED, tracks=TRACKS):
    """Each track's calls, each reading's seconds, and the budget."""
    budget, runs, seconds, last = (
        TimeBudget(overhead, tracks, Group()),
        {n: [] for n in tracks},
        {},
        0,
    )
    while (call := budget.next_call) < steps:
        plan, first = budget.plan, 8 if product > 0.006 else 256
        taken = {n: min(wanted[n], first if plan.untimed else k) for n, k in plan.budgets.items()}
        bills = {n: Bill(k * product, k, k < wanted[n]) for n, k in taken.items()}
        timing = Timing(bills, product / 2, (call - last) * step, product if plan.untimed else None)
        budget.advance(call, timing if bills else None)
        if bills:
            seconds[call], last = product * (sum(taken.values()) + 0.5), call
        for name in bills:
            runs[name].append(call)
    return runs, seconds, budget


@pytest.mark.parametrize("overhead", [0.02, 0.1, 0.4])
def test_a_long_run_stays_within_the_overhead_and_uses_most_of_it(overhead):
    runs, seconds, _ = simulate(0.02, 0.05, 300_000, overhead)
    share = sum(seconds.values()) / (sum(seconds.values()) + 6000)
    assert 0.75 * overhead < share < overhead
    assert all(calls[0] == 0 and len(calls) > 3 for calls in runs.values())


@pytest.mark.parametrize("step", [0.03, 0.3, 30.0])
def test_the_points_of_a_dear_model_cover_the_run_without_a_stall(step):
    runs, seconds, _ = simulate(step, 2 * step, 3000)
    assert len(runs["trace"]) >= 30 and len(runs["sharpness"]) >= 10
    assert np.bincount(np.array(runs["trace"]) // 1000).min() >= 0.15 * len(runs["trace"])
    assert sum(seconds.values()) / (sum(seconds.values()) + 3000 * step) < 0.18
    assert max(seconds.values()) <= max(100 * step, 3)


def test_a_cheap_model_is_read_at_its_tolerances():
    wanted = WANTED | {"trace": 4, "moments": 20, "sharpness": 7}
    runs, _, budget = simulate(0.0005, 0.0005, 100_000, wanted=wanted)
    assert not any(bill.capped for bill in budget.bills.values())
    assert len(runs["trace"]) > 200 and len(runs["density"]) > 1


@pytest.mark.parametrize("step", [0.0005, 0.01, 0.1])
def test_every_reading_holds_the_trace(step):
    """Programs read `monitor.latest["trace"]`, and each record's, without asking."""
    tracks, wanted = TRACKS | {"batch_sharpness": BatchSharpness()}, WANTED | {"batch_sharpness": 8}
    runs, seconds, _ = simulate(step, 2 * step, 3000, tracks=tracks, wanted=wanted)
    assert runs["trace"] == list(seconds) and len(runs["step"]) > 10


def test_without_the_trace_step_sets_the_pace_and_the_others_still_reach_the_end():
    tracks = {name: TRACKS[name] for name in ("step", "sharpness")}
    runs, seconds, budget = simulate(0.1, 0.2, 3000, tracks=tracks)
    assert runs["step"] == list(seconds) and len(seconds) > len(runs["sharpness"])
    assert list(budget.closing(4000).budgets) == ["sharpness"]


def test_a_track_that_does_not_fit_beside_a_frequent_one_still_gets_turns():
    runs, _, _ = simulate(0.1, 3.0, 30_000, overhead=0.9)
    assert all(calls[-1] > 25_000 for calls in runs.values())


@pytest.fixture
def clock(monkeypatch):
    """`clock.price` seconds go by with each product of `clock.monitor`."""

    class Clock:
        training, price, monitor = 0.0, 0.0, None

        def __call__(self):
            reader = self.monitor and self.monitor._reader
            self.spent = reader.source.tally.products if reader else getattr(self, "spent", 0)
            return self.training + self.price * self.spent

    now = Clock()
    for module in ("monitor", "reading.reader"):
        monkeypatch.setattr(f"torch_dynest.{module}.perf_counter", now)
    return now


SPECTRUM = torch.cat([torch.tensor([9.0, 7.0, 4.0, -3.0]), torch.linspace(-0.3, 0.5, 296) ** 3])


@pytest.mark.filterwarnings("error:torch_dynest")
def test_rough_readings_have_every_key_at_first_and_hold_the_truth(clock):
    truths = {f"moment/{k}": float((SPECTRUM.double() ** k).sum()) for k in (2, 3, 4)}
    truths |= {"trace": float(SPECTRUM.sum()), "sharpness": 9.0, "eigenvalue/min": -3.0}
    hits, clock.price = {key: [] for key in truths}, 1.0
    for seed in range(20):
        matrix = with_spectrum(SPECTRUM, seed)
        _, clock.monitor = quadratic_monitor(matrix, every="auto", seed=seed)
        readings = []
        for _ in range(200):
            clock.training += 0.5
            readings += filter(None, [clock.monitor.step()])
        assert readings[0].products <= 34 and {*truths, "density"} <= set(readings[0])
        for reading in readings:
            for key in truths.keys() & reading.keys():
                hits[key].append(holds(reading[key], truths[key]))
    assert all(np.mean(found) >= 0.88 for found in hits.values()), hits
    assert np.mean(np.concatenate(list(hits.values()))) >= 0.93


def closed_after(steps, clock, error=None, **options):
    (model, batch), logged, clock.price = small_problem(), [], 1.0
    sink = lambda scalars, step: logged.append((step, "hessian/sharpness" in scalars))  # noqa: E731
    try:
        with HessianMonitor(model, criterion, batch, sinks=sink, **options) as clock.monitor:
            for _ in range(steps):
                clock.training += 0.01
                clock.monitor.step()
            if error:
                raise error
    except KeyError:
        pass
    return logged


def test_closing_takes_the_curves_to_the_end(clock):
    assert closed_after(6, clock)[-1] == (5, True)


@pytest.mark.parametrize(
    ("steps", "options"), [(1, {}), (2, {}), (6, {"error": KeyError()}), (6, {"every": 100})]
)
def test_but_not_after_a_recent_reading_an_exception_or_a_fixed_cadence(steps, options, clock):
    assert closed_after(steps, clock, **options) == [(0, True)]


def test_the_last_reading_holds_the_sharpness_even_if_not_all_tracks_fit():
    _, _, budget = simulate(0.3, 1.5, 3000)
    assert {"trace", "sharpness"} <= set(budget.closing(4000).budgets) != set(TRACKS)


def test_a_failed_reading_does_not_make_products_look_free():
    _, _, budget = simulate(0.3, 0.6, 1000)
    usual = budget.closing(2000).budgets
    bills = dict.fromkeys(TRACKS, Bill(0.0, 0))
    budget.advance(budget.next_call, Timing(bills, 0.1, 0.3 * (budget.next_call - 1000)))
    assert all(k <= 2 * usual[name] for name, k in budget.closing(2000).budgets.items())
