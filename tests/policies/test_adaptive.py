from functools import partial

import numpy as np
import pytest
import scipy.sparse
import torch

from tests.sequences import Trials, drifting, uniform, with_spectrum
from torch_dynest import Tracker
from torch_dynest.estimators import Hutchinson, MonteCarlo
from torch_dynest.policies import Adaptive, Fresh

N = 100
DRIFT = drifting(N, 6)
TRACELESS = with_spectrum(np.linspace(-1, 1, N) ** 9)
SEQUENCES = {
    "drift": DRIFT,
    "constant": [DRIFT[0]] * 5,
    "jump": [*DRIFT[:3], 10 * with_spectrum(np.linspace(0, 1, N) ** 20, seed=5), DRIFT[3]],
    "collapse": [*DRIFT[:2], DRIFT[2] / 100, DRIFT[3] / 100],
    "zero trace": [(1 + t / 50) * TRACELESS for t in range(4)],
    "sign change": [TRACELESS + shift * np.eye(N) for shift in np.linspace(-0.06, 0.06, 5)],
    "one edge a step": [np.eye(N) + np.diag(3.0 * (np.arange(N - 1) <= t), 1) for t in range(4)],
}


class Sampled(Hutchinson):
    """Without the exact trace, which such small matrices would get every time."""

    def exact_cost(self, state):
        return None


def trials(matrices, policy, seeds):
    return Trials(Sampled(), policy, matrices, np.trace(matrices, axis1=1, axis2=2), seeds)


@pytest.mark.parametrize("name", SEQUENCES)
def test_traces_are_unbiased_and_covered(name):
    matrices = [(matrix + matrix.T) / 2 for matrix in SEQUENCES[name]]
    policy = Adaptive(rtol=0.1, atol=0.5 if name in ("zero trace", "sign change") else 0)
    trials(matrices, policy, seeds=120).assert_calibrated()


def test_the_tolerance_is_met_for_far_less_than_fresh_samples_take():
    matrices = drifting(N, 20, pace=0.01)
    adaptive = trials(matrices, Adaptive(rtol=0, atol=0.25), seeds=20)
    assert adaptive.half_width.max() <= 0.2501
    fresh = trials(matrices, Fresh(round(2 * adaptive.queries / 20)), seeds=20)
    assert adaptive.rms < fresh.rms


def test_a_jump_gets_more_queries_than_a_quiet_step():
    tracker, totals = Tracker(Sampled(), Adaptive(0.03)), []
    for matrix in SEQUENCES["jump"][:4]:
        tracker.update(matrix)
        totals.append(tracker.queries)
    _, quiet, jump = np.diff(totals)
    assert jump > 5 * quiet


class Whole:
    """A normal sample about the state, in one piece, so that two of them show little variance."""

    pilot = 2

    def draw(self, state, k, generator):
        return torch.randn(k, generator=generator, dtype=torch.float64)

    def evaluate(self, state, probes):
        return state * (1 + probes)


def test_two_samples_after_a_leap_in_the_variance_are_covered():
    covered = []
    for seed in range(300):
        tracker = Tracker(Whole(), Adaptive(0.3), seed=seed)
        tracker.update(1.0)
        estimate = tracker.update(1000.0, max_queries=2)
        covered.append(estimate.low <= 1000 <= estimate.high)
    assert np.mean(covered) >= 0.92


def test_a_trace_of_zero_does_not_buy_endless_probes():
    tracker = Tracker(Sampled(), Adaptive(0.1))
    tracker.update(TRACELESS)
    assert tracker.queries < 20_000


@pytest.mark.parametrize(
    ("matrix", "trace"),
    [(np.zeros((50, 50)), 0), (np.array([[-2.5]]), -2.5), (scipy.sparse.eye(500), 500)],
)
def test_a_matrix_without_variance_is_exact_and_cheap(matrix, trace):
    tracker = Tracker(Hutchinson())
    assert [tracker.update(matrix).value for _ in range(3)] == pytest.approx([trace] * 3)
    assert tracker.queries <= 50


@pytest.mark.parametrize("limit", [9, 12, 16, 17, 100])
def test_a_limit_that_admits_the_exact_trace_is_not_spent_on_samples(limit):
    matrix = with_spectrum(np.linspace(0, 1, 9) ** 9)
    tracker = Tracker(Hutchinson(), Adaptive(0.01))
    for scale in (1, 2, 3):
        estimate = tracker.update(scale * matrix, max_queries=limit)
        assert estimate.value == pytest.approx(scale * np.trace(matrix))


def test_a_limit_just_above_a_costly_exact_trace_does_not_buy_it():
    tracker = Tracker(Hutchinson())
    tracker.update(np.eye(N), max_queries=N + 2)
    assert tracker.queries < N / 4


def test_a_smooth_integral_is_unbiased_and_covered():
    powers = np.array([2, 2.02, 2.04, 5, 5.02])
    states = [partial(torch.pow, exponent=power) for power in powers]
    Trials(MonteCarlo(uniform), Adaptive(), states, 1 / (powers + 1), 120).assert_calibrated()


def events(shares, rtol, **options):
    states = [partial(torch.lt, other=share) for share in shares]
    return Trials(MonteCarlo(uniform, **options), Adaptive(rtol), states, np.array(shares), 150)


def test_a_rare_event_is_unbiased_and_covered_with_the_advised_pilot():
    events([0.005, 0.005, 0.01], rtol=0.2, pilot=2000).assert_calibrated()


def test_an_event_that_the_pilot_misses_is_still_found():
    events([0.005], rtol=0.2).assert_calibrated()


def test_an_event_that_grows_by_rare_changes_is_followed_without_lag():
    events(np.linspace(0.1, 0.11, 6), rtol=0.1).assert_calibrated()
