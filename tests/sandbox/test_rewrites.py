"""Operations whose second derivative PyTorch gets wrong or lacks, against independent truth."""

import copy
from contextlib import nullcontext

import pytest
import torch
import torch.nn.functional as F
from support.curvatures import assert_right
from support.truth import dense_by_differences, dense_hessian, in_double
from support.zoo import Net, cross_entropy, rows
from torch import nn

from torch_dynest import Hessian

pytestmark = pytest.mark.filterwarnings("error:torch_dynest")


def small():
    return nn.Sequential(nn.Linear(4, 3), nn.ReLU(), nn.Linear(3, 4))


def ctc(out, y, **options):
    scores = out.view(3, 2, 4).log_softmax(2)
    targets = torch.tensor([[1, 2], [3, 3]])
    return F.ctc_loss(scores, targets, torch.tensor([3, 3]), torch.tensor([2, 1]), **options)


def impossible_ctc(out, y):
    """The second example has too few steps for its repeated label."""
    scores, targets = out.view(3, 2, 4).log_softmax(2), torch.tensor([[1, 2], [3, 3]])
    return F.ctc_loss(scores, targets, [3, 2], [2, 2], zero_infinity=True)


FIRST_ORDER_ONLY = {
    "ctc": ctc,
    "summed ctc": lambda out, y: ctc(out, y, reduction="none").square().sum(),
    "impossible ctc": impossible_ctc,
    "cdist": lambda out, y: (
        torch.cdist(out[:3] + torch.eye(3, 4), out[3:]).neg().logsumexp(1).sum()
    ),
    "own cdist": lambda out, y: torch.cdist(*2 * [out + torch.eye(6, 4)], p=3).tanh().sum(),
    "pdist": lambda out, y: F.pdist(out + torch.eye(6, 4).cumsum(0).cumsum(0)).log().mean(),
    "multi margin": lambda out, y: F.multi_margin_loss(out, y, p=2),
    "multilabel margin": lambda out, y: F.multilabel_margin_loss(
        out.sin(), F.pad(y[:, None], (0, 3), value=-1)
    ),
    "far logaddexp": lambda out, y: torch.logaddexp(
        out, 200 * (y[:, None] - 1) + out.flip(1)
    ).sum(),
    "complex": lambda out, y: torch.view_as_complex(out.view(6, 2, 2)).pow(3).real.sum(),
}


@pytest.mark.parametrize("name", FIRST_ORDER_ONLY)
def test_an_operation_without_a_usable_second_derivative_gets_one(name):
    assert_right(small(), lambda m, b: FIRST_ORDER_ONLY[name](m(b[0]), b[1]), rows())


def test_differences_of_one_operation_do_not_jump_at_its_kink():
    model = nn.Linear(1, 3, bias=False)
    model.weight.data = torch.tensor([[1.0], [0.0], [-5.0]])  # the second class is at the margin
    batch = torch.ones(1, 1), torch.tensor([0])
    found = Hessian(model, nn.MultiMarginLoss(), batch) @ torch.eye(3)
    assert found.abs().max() < 1e-6


def test_sampling_is_right_on_releases_without_its_second_derivative(monkeypatch):
    def loss(m, batch):
        out = m(batch[0])
        grid = out[:2].tanh().view(1, 2, 2, 2)
        return F.grid_sample(out[None, None], grid, align_corners=False).square().sum()

    monkeypatch.setattr(
        "torch_dynest.sandbox.rewrites.differenced._samples_twice", lambda *_: False
    )
    assert_right(small(), loss, rows())


@pytest.mark.parametrize("logit", [-60, -26, 12])
def test_binary_cross_entropy_is_right_for_a_confident_mistake(logit):
    model = nn.Sequential(nn.Linear(2, 1, bias=False), nn.Sigmoid())
    model[0].weight.data = torch.tensor([[1.0, 0.0]])
    x, y = torch.randn(12, 2), torch.rand(12, 1)
    x[10, 0], y[10] = logit, float(logit < 0)
    weight = torch.rand(12, 1)
    p = x[:, :1].double().sigmoid()
    truth = x.double().T @ (weight * p * (1 - p) * x) / len(x)
    # Below a probability of 1e-12, training's own gradient is damped, and that is said.
    with pytest.warns(UserWarning, match="gradients differ") if logit < -28 else nullcontext():
        assert_right(model, nn.BCELoss(weight), (x, y), truth, tolerance=1e-3)


NORM_LAYERS = {
    "layer": lambda: nn.LayerNorm([2, 3]),
    "rms": lambda: nn.RMSNorm(3, 1e-3),
    "group": lambda: nn.GroupNorm(1, 2),
    "batch": lambda: nn.BatchNorm1d(2),
    "frozen batch": lambda: nn.BatchNorm1d(2).eval(),
    "instance": lambda: nn.InstanceNorm1d(2, affine=True),
}


@pytest.mark.parametrize("name", NORM_LAYERS)
def test_a_gradient_penalty_is_right_through_a_norm_layer(name):
    def loss(m, batch):
        x = batch[0].requires_grad_()
        (slope,) = torch.autograd.grad(m(x).tanh()[:, 0].sum(), x, create_graph=True)
        return (slope.flatten(1).norm(dim=1) - 1).square().mean()

    model = nn.Sequential(nn.Linear(2, 3), NORM_LAYERS[name]())
    for tensor in (*model[1].parameters(), *list(model[1].buffers())[:2]):
        tensor.data.uniform_(0.5, 1.5)
    assert_right(
        model, loss, rows(2, 2), tolerance=1e-3, mode="train" if model[1].training else "eval"
    )


SQUARES = {
    "power": lambda w: w.norm() ** 2,
    "rows": lambda w: torch.linalg.vector_norm(w, dim=-1, keepdim=True).pow(2).sum(),
    "product": lambda w: (size := torch.linalg.matrix_norm(w)) * size,
    "distance": lambda w: torch.dist(w, torch.zeros_like(w)).square(),
    "pairs": lambda w: torch.square(F.pairwise_distance(w, 0 * w, eps=0)).sum(),
    "magnitudes": lambda w: (w.abs() ** 2).sum(),
}


@pytest.mark.parametrize("name", SQUARES)
def test_a_squared_norm_has_its_curvature_at_zero(name):
    model = nn.Linear(2, 3, bias=False)
    start = model.weight.detach().clone()
    assert_right(model, lambda m, b: SQUARES[name](m.weight - start), rows(), 2 * torch.eye(6))


def test_a_norm_that_is_left_at_zero_is_pointed_out():
    model = nn.Linear(4, 3)
    nn.init.zeros_(model.bias)
    with pytest.warns(UserWarning, match="norm of a vector that is exactly zero"):
        Hessian(model, lambda m, b: cross_entropy(m, b) + (m.bias.norm() / 2) ** 2, rows())


def test_hidden_casts_to_float32_lose_nothing_in_float64():
    def loss(m, batch):
        return F.cross_entropy(m(batch[0]).type(torch.FloatTensor).half(), batch[1])

    model, batch = small().double(), in_double(rows())
    truth = dense_hessian(model, F.cross_entropy, batch)
    found = Hessian(model, loss, batch) @ torch.eye(31, dtype=torch.float64)
    assert (found - truth).norm() < 1e-12 * truth.norm()


def test_a_frozen_narrow_weight_that_forward_updates_is_used_as_updated():
    def run(m, x):
        m.frozen.data.mul_(2)
        return m.head(x) @ m.frozen[:3, :3].to(x.dtype)

    frozen = nn.Parameter(torch.randn(256, 256).bfloat16(), requires_grad=False)
    model, batch, before = Net(run, head=nn.Linear(4, 3), frozen=frozen), rows(), frozen.clone()
    truth = dense_hessian(
        model.head, lambda z, y: F.cross_entropy(z @ (2 * before[:3, :3].double()), y), batch
    )
    assert_right(model, cross_entropy, batch, truth)
    assert torch.equal(frozen, before)


@pytest.mark.skipif(not hasattr(F, "grouped_mm"), reason="from PyTorch 2.10")
def test_grouped_experts_are_right_and_can_be_checked_in_float64():
    def routed(m, x):
        ends = torch.tensor([2, 2, 6], dtype=torch.int32)
        return F.grouped_mm(m.first(x).sinh(), m.experts["all"], offs=ends)

    def plain(m, batch):
        hidden, experts = m.first(batch[0]).sinh(), m.experts["all"]
        logits = torch.cat([hidden[:2] @ experts[0], hidden[2:] @ experts[2]])
        return F.cross_entropy(logits, batch[1])

    experts = nn.ParameterDict({"all": torch.randn(3, 4, 4)})
    model, batch = Net(routed, first=nn.Linear(4, 4), experts=experts), rows()
    truth = dense_by_differences(copy.deepcopy(model), plain, in_double(batch))
    assert_right(model, cross_entropy, batch, truth)
    assert_right(model, cross_entropy, batch, truth, 1e-6, backend="finite_difference")
