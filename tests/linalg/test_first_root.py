import math

import numpy as np
import pytest
from scipy.optimize import brentq

from torch_dynest.linalg.first_root import Parabola, RootSearch


def search(f, start, guess, noise=1e-15, rtol=0.05, most=27):
    finder = RootSearch(f, start, noise, rtol)
    return finder.run(guess, most), len(finder.values)


def first_root(f):
    grid = np.geomspace(1e-4, 1e4, 4001)
    place = next(i for i, t in enumerate(grid) if not f(t) < 0)
    return brentq(lambda t: min(f(t), 1.0), grid[place - 1], grid[place])


CURVES = {
    "parabola": (lambda t: t * t / 3 - t, 1 / 3),
    "quartic": (lambda t: t**4 / 50 - t, 0.0),
    "concave at first": (lambda t: t**4 / 9 - t * t - t, -1.0),
    "exponential": (lambda t: math.expm1(min(t, 700)) - 9 * t, 1 / 16),
    "flattening": (lambda t: math.sqrt(1 + 9 * t * t) - 1 - 2 * t, 9 / 4),
    "a wall that overflows": (lambda t: -t if t < 5 else math.inf, 0.0),
    "a wave": (lambda t: -math.sin(t), 0.0),
    "a second, deeper valley": (lambda t: t * (t - 1) * (t - 2) * (t - 9) / 18, 29 / 18),
}
FALLS = {"exponential": 8.0, "flattening": 2.0}


@pytest.mark.parametrize("name", CURVES)
def test_the_smallest_root_is_bracketed_from_any_guess(name):
    f, ratio = CURVES[name]
    truth = first_root(f)
    for guess in truth * np.geomspace(0.03, 30, 61):
        root, _ = search(f, Parabola(FALLS.get(name, 1.0), ratio), guess)
        assert root.low <= truth * (1 + 1e-9) and truth <= root.high * (1 + 1e-9), guess
        assert root.value == pytest.approx(truth, rel=0.05), guess


def test_a_good_guess_takes_two_values_and_a_fair_one_three():
    f, ratio = CURVES["parabola"]
    assert search(f, Parabola(1.0, ratio), 3.05)[1] == 2
    assert search(f, Parabola(1.0, ratio), 2.0)[1] == search(f, Parabola(1.0, ratio), 5.0)[1] == 3


def test_a_function_that_never_comes_back_has_no_root():
    assert search(lambda t: math.expm1(-t), Parabola(1.0, 0.5), 2.0)[0] is None


def test_a_search_that_is_cut_short_still_brackets_the_root():
    f, ratio = CURVES["a second, deeper valley"]
    for most in range(2, 8):
        root, _ = search(f, Parabola(1.0, ratio), 12.0, most=most)
        assert root.low <= 1 <= root.high


@pytest.mark.parametrize("noise", [1e-4, 1e-2, 0.1, 10.0])
def test_noise_widens_the_bracket_and_never_moves_it_off_the_root(noise):
    def exact(t):
        return t * t + 0.01 * t**3 - t

    truth, rng = first_root(exact), np.random.default_rng(0)
    for guess in np.geomspace(0.3, 3, 30):
        root, _ = search(
            lambda t: exact(t) + rng.uniform(-noise, noise), Parabola(1.0, 1.0), guess, noise
        )
        assert root.low <= truth <= root.high < root.low * 1.5


def test_a_rise_beyond_the_farthest_place_is_no_root():
    def levels_off(t):
        return math.expm1(-t) if t < 1e6 else 1.0

    searches = [RootSearch(levels_off, Parabola(1.0, 0.5), 1e-9, 0.05) for _ in range(2)]
    assert searches[0].run(2.0, 60).value == pytest.approx(1e6, rel=0.1)
    assert searches[1].run(2.0, 60, farthest=1e4) is None and searches[1].settled
