"""The search for the ends of a spectrum, on matrices of prescribed eigenvalues."""

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import aslinearoperator
from support.runs import holds, with_spectrum

from torch_dynest.linalg.deflation import refine
from torch_dynest.linalg.eigensearch import Search
from torch_dynest.linalg.symmetric import Wrapped

VALUES = torch.cat([torch.tensor([5.0, 4.0, 3.5, -7.0]), torch.linspace(-1, 1, 196)])


@pytest.mark.parametrize(
    "form", [lambda a: a, torch.Tensor.numpy, lambda a: aslinearoperator(a.numpy())]
)
def test_anything_with_a_product_will_do(form):
    matrix = form(with_spectrum(VALUES).double())
    found = Search(matrix, 2, 1e-3, 0, lowest=True).run(None, 200)
    assert [e.value for e in found.estimates] == pytest.approx([5, 4, -7], rel=1e-3)
    assert refine(matrix, None, 4, 12, 0).values[0] == pytest.approx(-7, rel=0.05)


def test_two_vectors_and_a_sketch_give_the_eigenvalues_and_the_top_eigenvector():
    matrix, last = with_spectrum(VALUES), None
    top = torch.linalg.eigh(matrix).eigenvectors[:, -1]
    for seed in range(3):
        found = Search(Wrapped(matrix, spare=0), 1, 0.01, seed, lowest=True).run(last, 100)
        last, vector = found.carried, found.carried["vectors"][0]
        assert found.settled and vector.dtype == torch.bfloat16
        assert holds(found.estimates[0], 5) and holds(found.estimates[1], -7)
        assert float((vector.float() - (vector.float() @ top) * top).norm()) <= found.tilt < 0.2


@pytest.mark.parametrize("spare", [0, 16])
@pytest.mark.parametrize("budget", [4, 6, 10])
def test_a_search_that_is_cut_short_still_holds_the_truth(spare, budget):
    matrix, hits = Wrapped(with_spectrum(VALUES), spare), []
    for seed in range(60):
        top, lowest = Search(matrix, 1, 0.01, seed, lowest=True).run(None, budget).estimates
        hits.append((holds(top, 5), holds(lowest, -7)))
    assert np.mean(hits, axis=0).min() >= 0.9


@pytest.mark.parametrize("budget", [6, 100])
def test_a_search_after_a_leap_does_not_trust_the_old_lower_end(budget):
    before, hits = with_spectrum(VALUES / 100), []
    tops, bulk = torch.tensor([400.0, 250, 120, 60, -40]), torch.zeros(195)
    after = with_spectrum(torch.cat([tops, bulk]).roll(50))
    for seed in range(60):
        last = Search(before, 1, 0.01, seed, lowest=True).run(None, 100).carried
        found = Search(after, 1, 0.01, seed + 100, lowest=True).run(last, budget)
        hits.append(holds(found.estimates[1], -40))
    assert np.mean(hits) >= 0.95


def test_close_eigenvectors_that_turn_into_each_other_do_not_hide_the_top():
    """A mix of the two old ones can be the new second, on which one sequence would settle."""
    before, misses = torch.diag(torch.cat([torch.tensor([1.0, 0.93]), VALUES[4:] / 4])), 0
    for seed, angle in enumerate(torch.linspace(0.2, 1.4, 60)):
        turn = torch.eye(len(before))
        turn[:2, :2] = torch.tensor([[angle.cos(), -angle.sin()], [angle.sin(), angle.cos()]])
        last = Search(before, 1, 0.01, seed, lowest=True).run(None, 100).carried
        found = Search(turn @ before @ turn.T, 1, 0.01, seed + 100, lowest=True).run(last, 100)
        misses += found.estimates[0].value < 0.99
    assert misses == 0


@pytest.mark.parametrize("spare", [0, 16])
def test_a_hint_makes_a_short_search_better_and_a_zero_one_is_passed_over(spare):
    matrix, errors = with_spectrum(VALUES), {}
    for seed in range(20):
        draws = torch.randn(3, 200, generator=torch.Generator().manual_seed(seed))
        slope = draws[:1] @ matrix @ matrix
        for name, row in {"none": None, "zero": 0 * slope, "slope": slope}.items():
            last = {"vectors": draws[1:] / 200**0.5, "values": [5.0, -7.0], "steps": 0}
            hint = None if row is None else row.clone
            search = Search(Wrapped(matrix, spare), 1, 0.01, seed, lowest=True, hint=hint)
            errors.setdefault(name, []).append(5 - search.run(last, 4).estimates[0].value)
    assert errors["zero"] == errors["none"]
    assert np.mean(errors["slope"]) < 0.75 * np.mean(errors["none"])
