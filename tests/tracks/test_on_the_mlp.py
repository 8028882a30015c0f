"""Bias, coverage and cost over 20 seeds, through the first restart of the MLP's training.

`benchmarks/accuracy.py` does the same over the whole run, with both methods at both tolerances.
"""

import functools

import accuracy
import pytest

from torch_dynest import Density, Moments, Sharpness, Trace

SEEDS = range(20)
RELU, TANH = "mlp-relu", "mlp-tanh"  # only the default trace treats the two differently


@functools.cache
def recorded(model):
    return accuracy.record(model, 56, spectrum_every=8)


@pytest.mark.parametrize(
    ("model", "method", "rtol"),
    [(RELU, "auto", 0.05), (TANH, "auto", 0.05), (TANH, "hutchinson", 0.1)],
)
def test_the_trace_is_unbiased_covered_and_cheaper_than_fresh_probes(model, method, rtol):
    run = recorded(model)
    readings = accuracy.replay(run, Trace(rtol, method=method), SEEDS)
    total = accuracy.score(run, readings, "trace")
    assert abs(total["mean error %"]) < 100 * rtol / 5
    assert total["coverage %"] >= 92
    assert total["RMS %"] < 100 * rtol / 1.7
    # Most of reuse's saving comes later in the run, when the Hessian moves more slowly.
    assert total["saving"] > (40 if method == "auto" else 2.5)
    for key in ("trace/0", "trace/2"):
        assert accuracy.score(run, readings, key)["coverage %"] >= 90
    for reading in readings[0]:
        parts = reading["trace/0"].value + reading["trace/2"].value
        assert parts == pytest.approx(reading["trace"].value, rel=1e-4)


def test_unrelated_batches_cost_little_more_than_fresh_probes():
    run = accuracy.record(TANH, 8, new_batches=True)
    readings = accuracy.replay(run, Trace(0.1, method="hutchinson"), SEEDS)
    found = accuracy.score(run, readings, "trace")
    assert found["saving"] > 1 / 1.2 and found["coverage %"] >= 92


def test_the_moments_are_unbiased_covered_and_cheaper_than_fresh_probes():
    run = recorded(TANH)
    readings = accuracy.replay(run, Moments(4), SEEDS[:12])
    scores = [accuracy.score(run, readings, f"moment/{k}", cost=2) for k in (2, 3, 4)]
    assert all(abs(s["mean error %"]) < 2 and s["coverage %"] >= 90 for s in scores)
    assert min(s["saving"] for s in scores) > 10


def test_the_sharpness_is_within_a_percent_for_a_few_products():
    run = recorded(RELU)
    readings = accuracy.replay(run, Sharpness(), SEEDS[:8])
    top, lowest = (accuracy.score(run, readings, key) for key in ("sharpness", "eigenvalue/min"))
    assert top["worst %"] < 1 and top["median"] <= 10
    assert min(top["coverage %"], lowest["coverage %"]) >= 90


def test_the_density_is_near_the_true_one_for_256_products():
    run = recorded(RELU)
    readings = accuracy.replay(run, Density(every=24), SEEDS[:4])
    assert max(accuracy.density_distances(run, readings)) < 0.2
    assert readings[0][24].products == 256
