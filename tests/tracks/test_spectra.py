"""Sharpness, moments and density on quadratics with a prescribed spectrum."""

import pytest
import torch
from support.runs import holds, is_near, monitor_of, quadratic_monitor, with_spectrum
from support.truth import wasserstein
from torch import nn

from torch_dynest import Density, Moments, Sharpness, Trace
from torch_dynest.policies import Adaptive, Certified, DeltaShift, Fresh

SIZE = 300


def spiked(*spikes):
    return torch.cat([torch.tensor(spikes), torch.linspace(-0.05, 0.1, SIZE - len(spikes))])


def misses(rise, seed):
    """The eigenvectors never move, so the old top one alone would look converged for ever."""
    model, monitor = quadratic_monitor(torch.ones(SIZE), Sharpness(), seed=seed)
    for value in rise:
        model.matrix.copy_(spiked(10.0, 7.0, 5.0, value))
        yield abs(monitor.step()["sharpness"].value / max(10, value) - 1) > 0.01


@pytest.mark.parametrize("rise", [[8, 8.5, 9, 9.5, 10.5, 11], [9.4, 9.6, 9.8, 10, 10.2, 10.4]])
def test_an_eigenvalue_that_overtakes_the_largest_is_seen_at_once(rise):
    assert not any(any(misses(rise, seed)) for seed in range(20))


@pytest.mark.parametrize("value", [10.5, 13])
def test_an_eigenvalue_that_leaps_out_of_the_bulk_is_nearly_always_seen_at_once(value):
    *_, at_once, next_time = zip(*(misses([0, 0, value, value], s) for s in range(50)), strict=True)
    assert sum(at_once) <= 5 and sum(next_time) <= 1


def test_a_repeated_eigenvalue_is_reported_as_often_as_it_occurs():
    _, monitor = quadratic_monitor(with_spectrum(spiked(6.0, 6.0, 6.0, 2.0, -3.0)), Sharpness(4))
    expected = {"sharpness": 6, "eigenvalue/2": 6, "eigenvalue/3": 6, "eigenvalue/4": 2}
    for _ in range(2):
        reading = monitor.step()
        for key, value in (expected | {"eigenvalue/min": -3}).items():
            assert reading[key].value == pytest.approx(value, rel=0.01)


def test_the_sharpness_is_the_largest_eigenvalue_and_not_the_largest_magnitude():
    reading = quadratic_monitor(with_spectrum(spiked(1.0, -9.0)), Sharpness())[1].step()
    assert holds(reading["sharpness"], 1) and holds(reading["eigenvalue/min"], -9)


def test_deflation_is_used_where_a_few_eigenvalues_dominate_and_dropped_where_none_do():
    methods = []
    for values in (spiked(10.0, 7.0, 5.0), torch.linspace(1, 2, SIZE)):
        _, monitor = quadratic_monitor(with_spectrum(values), Moments(6))
        for _ in range(4):
            reading = monitor.step()
            for k in range(2, 7):
                assert is_near(reading[f"moment/{k}"], float((values.double() ** k).sum()), 1e-3)
        methods.append(reading.methods["moments"])
    assert "krylov: 0 " not in methods[0] and "krylov: 0 " in methods[1]


@pytest.mark.parametrize(
    "policy", [Adaptive(0.1), DeltaShift(40), Fresh(40), Certified(0.5, 0.1, 4)]
)
def test_the_trace_and_the_moments_run_under_every_policy(policy):
    values = spiked(1.0, 0.5) / 2
    tracks = Trace(policy=policy), Moments(2, policy=policy)
    model, monitor = quadratic_monitor(with_spectrum(values), *tracks, max_products=20_000)
    for _ in range(3):
        reading = monitor.step()
        assert is_near(reading["trace"], float(values.sum()))
        assert is_near(reading["moment/2"], float(values.square().sum()))
        values *= 0.98
        model.matrix.mul_(0.98)


@pytest.mark.parametrize("method", ["lanczos", "moments"])
def test_the_density_is_a_distribution_near_the_true_one(method):
    values = spiked(3.0, 2.0, -1.0)
    _, monitor = quadratic_monitor(with_spectrum(values), Density(method=method, every=1))
    for _ in range(2):
        reading = monitor.step()
        density = reading["density"]
        assert (density.weights >= 0).all() and float(density.weights.sum()) == pytest.approx(1)
        assert wasserstein(density, values) < (0.15 if method == "lanczos" else 0.5)
        assert reading.products <= 256 + 24


def test_sums_over_millions_of_parameters_keep_their_precision():
    """One eigenvalue of 5, whose eigenvector has equal entries: the worst case for float32."""
    model = nn.ParameterList([torch.zeros(2**21 + 12345)])
    monitor = monitor_of(
        model,
        lambda m, _: 2.5 * m[0].sum() ** 2 / len(m[0]),
        torch.zeros(1),
        Moments(2),
        Sharpness(),
    )
    reading = monitor.step()
    assert reading["sharpness"].value == pytest.approx(5, rel=3e-4)
    assert reading["moment/2"].value == pytest.approx(25, rel=1e-3)


def test_moments_deflate_again_as_soon_as_a_large_eigenvalue_makes_them_dear():
    flat, products = torch.linspace(0.5, 1, 600), []
    model, monitor = quadratic_monitor(with_spectrum(flat), Moments(4))
    for step in range(8):
        if step >= 3:  # it turns at each step, so that pairs cannot help
            model.matrix.copy_(with_spectrum(torch.cat([torch.tensor([30.0]), flat[1:]]), step))
        products.append(monitor.step().products)
    assert max(products[4:]) < products[3] / 4
