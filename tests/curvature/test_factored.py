"""The Gauss-Newton and empirical Fisher matrices, against their definitions."""

import pytest
import torch
import torch.nn.functional as F
from support.curvatures import (
    assert_unbiased,
    by_parameter,
    gauss_newton_of,
    hessian_of,
    jacobian,
    parameter_samples,
    planned,
)
from support.runs import is_near, monitor_of
from support.zoo import Net, contrastive, cross_entropy, mlp, neighbours, rows
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_dynest import CurvatureError, Hessian, Moments, Sharpness, Trace


def assert_is(hessian, dense, model):
    assert (hessian @ torch.eye(len(dense)) - dense).norm() <= 1e-4 * dense.norm()
    samples = parameter_samples(planned(hessian.operator), 200)
    assert_unbiased(samples, by_parameter(dense, model), widest=0.1)


PENALTIES = {
    "squares": lambda m: sum(p.square().sum() for p in m.parameters()),
    "squared norm": lambda m: m[0].weight.norm() ** 2,
    "lengths": lambda m: m[0].weight.norm(dim=1).sum() + m[2].bias.abs().sum(),
}


@pytest.mark.parametrize("penalty", PENALTIES.values(), ids=PENALTIES)
@pytest.mark.parametrize("inside", [False, True])
def test_the_gauss_newton_matrix_holds_a_penalty_whole(penalty, inside):
    """`inside`: the model returns log-probabilities."""
    model, (x, y) = mlp(), rows()
    dense = gauss_newton_of(lambda out: F.cross_entropy(out, y), [model(x)], model)
    dense += hessian_of(0.1 * penalty(model) + 0 * model(x).square().sum(), model)
    model.append(nn.LogSoftmax(1) if inside else nn.Identity())
    criterion = F.nll_loss if inside else F.cross_entropy

    def loss(m, batch):
        return criterion(m(batch[0]), batch[1]) + 0.1 * penalty(m)

    assert_is(Hessian(model, loss, (x, y), curvature="ggn"), dense, model)


@pytest.mark.parametrize("kind", ["transposed", "hidden", "hidden and unused"])
def test_outputs_that_are_computed_from_each_other_are_separate_arguments(kind):
    def run(m, x):
        out = m.b(hidden := m.a(x).tanh()).sin()
        return (out, out.T) if kind == "transposed" else (out, hidden)

    def criterion(out, other):
        if kind == "hidden and unused":
            return out.cosh().mean()
        return F.cross_entropy(out, y) + (other.exp().sum(0) * out.mean()).square().mean() / 9

    model, (x, y) = Net(run, a=nn.Linear(4, 4), b=nn.Linear(4, 3)), rows()
    hessian = Hessian(model, lambda m, b: criterion(*m(b)), x, curvature="ggn")
    assert_is(hessian, gauss_newton_of(criterion, model(x), model), model)


def tagger():
    def run(m, x):
        return m.b(m.a(x).cumsum(1).tanh())

    return Net(run, a=nn.Linear(4, 4), b=nn.Linear(4, 3))


def sequences():
    targets = torch.randint(3, (6, 4))
    targets[torch.arange(4) >= torch.tensor([4, 1, 0, 3, 2, 4])[:, None]] = -100
    return torch.randn(6, 4, 4), targets


def by_token(m, batch, **options):
    return F.cross_entropy(m(batch[0]).flatten(0, 1), batch[1].flatten(), **options)


def time_first(m, batch):
    return F.cross_entropy(m(batch[0]).transpose(0, 1).flatten(0, 1), batch[1].T.flatten())


def masked(m, batch):
    mask = (batch[1] >= 0).flatten()
    return (by_token(m, (batch[0], batch[1].relu()), reduction="none") * mask).sum() / mask.sum()


def token_shares(targets):
    return (targets >= 0).sum(1) / (targets >= 0).sum()


def equal_shares(targets):
    return torch.ones(len(targets)) / len(targets)


def penalised(m, batch):
    return by_token(m, batch) + 0.1 * m.a.weight.square().sum()


# The loss, and each example's weight in it.
LOSSES = {
    "mean": (lambda m, b: F.cross_entropy(m(b[0])[:, -1], b[1][:, 0].relu()), equal_shares),
    "squares": (lambda m, b: F.mse_loss(m(b[0]), b[0][..., :3]), equal_shares),
    "sum": (lambda m, b: by_token(m, b, reduction="sum"), lambda y: torch.ones(len(y))),
    "tokens": (by_token, token_shares),
    "smoothed": (lambda m, b: by_token(m, b, label_smoothing=0.2), token_shares),
    "classes second": (lambda m, b: F.cross_entropy(m(b[0]).mT, b[1]), token_shares),
    "time first": (time_first, token_shares),
    "masked": (masked, token_shares),
    "penalised": (penalised, token_shares),
}


def dense_fisher(model, loss, batch, shares):
    singles = [(batch[0][i : i + 1], batch[1][i : i + 1]) for i in range(len(shares)) if shares[i]]
    slopes = jacobian(torch.stack([loss(model, single) for single in singles]), model)
    return slopes.T * shares[shares > 0] @ slopes


@pytest.mark.parametrize("name", LOSSES)
def test_the_fisher_matrix_weighs_each_examples_outer_product_as_the_loss_does(name):
    (loss, shares), model, batch = LOSSES[name], tagger(), sequences()
    dense = dense_fisher(model, loss, batch, shares(batch[1]))
    assert_is(Hessian(model, loss, batch, curvature="empirical_fisher"), dense, model)


@pytest.mark.parametrize("name", ["mean", "sum", "tokens"])
@pytest.mark.parametrize("size", [1, 4])
def test_the_fisher_matrix_does_not_depend_on_the_batches(name, size):
    (loss, shares), model, batch = LOSSES[name], tagger(), sequences()
    loader = DataLoader(TensorDataset(*batch), size)
    hessian = Hessian(model, loss, loader, batches=-(-6 // size), curvature="empirical_fisher")
    dense = dense_fisher(model, loss, batch, shares(batch[1]))
    assert (hessian @ torch.eye(len(dense)) - dense).norm() <= 1e-4 * dense.norm()


def test_the_tracks_work_on_the_fisher_matrix_and_its_trace_is_exact():
    model, batch = tagger(), sequences()
    dense = dense_fisher(model, by_token, batch, token_shares(batch[1]))
    tracks = Trace(), Moments(), Sharpness()
    reading = monitor_of(model, by_token, batch, *tracks, curvature="empirical_fisher").step()
    assert reading["trace"].value == pytest.approx(float(dense.trace()), 1e-4)
    assert reading["trace"].stderr < 1e-4
    assert is_near(reading["moment/2"], dense.square().sum(), slack=1e-4)
    top = float(torch.linalg.eigvalsh(dense)[-1])
    assert reading["sharpness"].value == pytest.approx(top, 0.01)


def test_the_fisher_matrix_takes_dropout():
    model, batch = mlp(nn.Tanh, nn.Dropout(0.5)), rows()
    hessian = Hessian(model, cross_entropy, batch, curvature="empirical_fisher", mode="train")
    dense = hessian @ torch.eye(hessian.shape[0])
    assert torch.linalg.matrix_rank(dense, rtol=1e-5) == 6
    gradient = hessian.gradient  # a mean of the six, so its length under F's inverse is 1
    assert gradient @ torch.linalg.pinv(dense, rtol=1e-5) @ gradient == pytest.approx(1, 1e-2)


@pytest.mark.parametrize("kind", ["batch norm", "contrastive", "pair", "centred", "root"])
def test_the_fisher_matrix_is_refused_where_examples_interact(kind):
    middle = {"batch norm": nn.BatchNorm1d(5), "centred": Net(lambda m, x: x - x.mean(0))}
    losses = {"contrastive": contrastive, "pair": neighbours}
    losses["root"] = lambda m, batch: cross_entropy(m, batch).square()
    model, loss = mlp(nn.Tanh, middle.get(kind, nn.Identity())), losses.get(kind, cross_entropy)
    with pytest.raises(CurvatureError, match="examples interact"):
        Hessian(model, loss, rows(), curvature="empirical_fisher", mode="train")


def test_cutting_labels_that_the_loss_ignores_proves_no_split():
    def loss(m, batch):
        embeddings = m(batch[0]).mean(0)
        return F.cross_entropy(embeddings @ embeddings.T, torch.arange(len(embeddings)))

    batch = torch.randn(5, 3, 4), torch.zeros(3)
    with pytest.raises(CurvatureError, match="examples interact"):
        Hessian(mlp(), loss, batch, curvature="empirical_fisher")
