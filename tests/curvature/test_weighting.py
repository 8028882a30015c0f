"""Several batches give the Hessian of the loss on all of them."""

import copy

import pytest
import torch
import torch.nn.functional as F
from support.graphs import graph_losses, random_graphs
from support.runs import is_near, monitor_of
from support.truth import dense_by_differences, dense_hessian
from support.zoo import contrastive, mlp
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_dynest import CurvatureError, Hessian, Trace
from torch_dynest.curvature.micro_batches import NoTargets
from torch_dynest.curvature.weighting.shares import share_of
from torch_dynest.curvature.weighting.trials import Experiment
from torch_dynest.policies import Fresh


@pytest.fixture
def no_warning(recwarn):
    yield
    assert not [str(one.message) for one in recwarn if "torch_dynest" in str(one.message)]


def per_token(out, y):
    return F.cross_entropy(out.transpose(1, 2), y, reduction="none")


LOSSES = {
    "ignored tokens": lambda out, y: F.cross_entropy(out.flatten(0, 1), y.flatten()),
    "ignored tokens, by sequence": lambda out, y: F.cross_entropy(out.transpose(1, 2), y),
    "summed": lambda out, y: F.cross_entropy(out.transpose(1, 2), y, reduction="sum"),
    "summed and halved": lambda out, y: per_token(out, y).sum() / 2,
    "mean times size": lambda out, y: per_token(out, y).mean() * len(y),
    "class weights": lambda out, y: F.cross_entropy(
        out.transpose(1, 2), y, out.new_tensor([1, 5, 0.1])
    ),
    "smoothed": lambda out, y: F.cross_entropy(out.flatten(0, 1), y.flatten(), label_smoothing=0.2),
    "own mask": lambda out, y: per_token(out, y).sum() / (y >= 0).sum(),
    "times a reciprocal": lambda out, y: per_token(out, y).sum() * (1 / (y >= 0).sum().to(out)),
    "clamped": lambda out, y: per_token(out, y).sum() / (y >= 0).sum().clamp(min=1),
    "divided inside": lambda out, y: (per_token(out, y) / len(y)).sum(),
    "selected": lambda out, y: per_token(out, y)[y >= 0].mean(),
    "scaled for accumulation": lambda out, y: F.cross_entropy(out.transpose(1, 2), y) / 4,
    "mean of sequences": lambda out, y: per_token(out, y).sum(1).mean(),
    "squared error": lambda out, y: F.mse_loss(
        out, (y[..., None] > 0).expand_as(out).to(out.dtype)
    ),
}


def sequences():
    x, y = (
        torch.randn(14, 5, 4) * torch.linspace(0.3, 3, 14)[:, None, None],
        torch.randint(3, (14, 5)),
    )
    y[:6, 2:] = -100
    return x, y


@pytest.mark.usefixtures("no_warning")
@pytest.mark.parametrize("name", LOSSES)
def test_unequal_batches_are_weighted_as_the_loss_weighs_them(name):
    model, loss, data = mlp(), LOSSES[name], sequences()
    loader = DataLoader(TensorDataset(*data), batch_size=6)
    twin = (lambda out, y: per_token(out, y).sum() / (y >= 0).sum()) if name == "selected" else loss
    dense = dense_hessian(model, twin, data)
    found = Hessian(model, loss, loader, batches=3) @ torch.eye(43)
    assert (found - dense).norm() < 1e-5 * dense.norm()
    reading = monitor_of(model, loss, loader, Trace(policy=Fresh(200)), batches=3).step()
    assert is_near(reading["trace"], dense.trace())


def test_a_penalty_is_counted_once():
    model, data = mlp(), sequences()

    def loss(m, batch):
        penalty = sum(p.square().sum() for p in m.parameters())
        return 0.05 * penalty + LOSSES["ignored tokens"](m(batch[0]), batch[1])

    dense = dense_hessian(model, LOSSES["ignored tokens"], data) + 0.1 * torch.eye(43)
    loader = DataLoader(TensorDataset(*data), batch_size=6)
    assert (Hessian(model, loss, loader, batches=3) @ torch.eye(43) - dense).norm() < 1e-5


@pytest.mark.usefixtures("no_warning")
@pytest.mark.parametrize("name", ["ignored tokens", "summed", "clamped", "mean of sequences"])
def test_a_first_batch_without_targets_counts_as_in_the_pooled_loss(name):
    model, (x, y) = mlp(nn.ReLU), sequences()
    y[:6] = -100
    loss, loader = LOSSES[name], DataLoader(TensorDataset(x, y), batch_size=6)
    found = Hessian(model, loss, loader, batches=3) @ torch.eye(43)
    assert (found - dense_hessian(model, loss, (x, y))).norm() < 1e-5 * found.norm()


def test_a_loss_that_does_not_split_says_what_is_measured():
    model, x = mlp(), torch.randn(12, 4)
    with pytest.warns(UserWarning, match="mean of the batches' losses"):
        both = Hessian(model, contrastive, DataLoader(TensorDataset(x), batch_size=6), batches=2)
    halves = [Hessian(model, contrastive, [half]) @ torch.eye(43) for half in x.split(6)]
    assert torch.allclose(both @ torch.eye(43), sum(halves) / 2, atol=1e-5)


def loader_of(*batches):
    return DataLoader(batches, batch_size=None, collate_fn=lambda batch: batch)


def matrix(model, loss, *batches):
    return Hessian(model, loss, loader_of(*batches), batches=len(batches)) @ torch.eye(43)


def assert_close(found, dense):
    assert (found - dense).norm() < 1e-4 * dense.norm()


@pytest.mark.parametrize("name", ["ignored tokens", "summed", "own mask", "selected"])
def test_one_batch_without_targets_is_refused_as_such(name):
    x, y = sequences()
    with pytest.raises(NoTargets, match="no targets"):
        Hessian(mlp(), LOSSES[name], (x, torch.full_like(y, -100)))


def test_a_ratio_of_sums_is_not_taken_for_a_mean_weighted_by_its_denominator():
    def dice(out, y):
        return 1 - 2 * (out.sigmoid() * y).sum() / (out.sigmoid().sum() + y.sum())

    model = mlp()
    both = [(torch.randn(6, 4), (torch.rand(6, 3) < share).float()) for share in (0.2, 0.9)]
    with pytest.warns(UserWarning, match="neither the sum"):
        found = matrix(model, dice, *both)
    assert_close(found, sum(dense_hessian(model, dice, batch) for batch in both) / 2)


def test_terms_with_different_counts_are_caught_by_pooling():
    """Within each batch all sequences are equally long, so no split would show it."""
    x, y = sequences()

    def loss(out, y):
        return LOSSES["ignored tokens"](out, y) + out[:, 0].square().mean()

    with pytest.warns(UserWarning, match="neither the sum"):
        matrix(mlp(), loss, (x[:6], y[:6]), (x[6:], y[6:]))


@pytest.mark.usefixtures("no_warning")
@pytest.mark.parametrize("name", ["summed and halved", "ignored tokens"])
def test_batches_of_one_example_are_tested_too(name):
    model, (x, y) = mlp(), sequences()
    found = matrix(model, LOSSES[name], *((x[i : i + 1], y[i : i + 1]) for i in (5, 6)))
    assert_close(found, dense_hessian(model, LOSSES[name], (x[5:7], y[5:7])))


def test_a_count_that_the_batch_carries_does_not_make_a_mean_a_sum():
    model, (x, y) = mlp(), sequences()
    both = [(x[at], y[at], int((y[at] >= 0).sum())) for at in (slice(6), slice(6, 14))]
    with pytest.warns(UserWarning, match="could not be tested"):
        found = matrix(model, lambda m, b: LOSSES["summed"](m(b[0]), b[1]) / b[2], *both)
    assert_close(found, dense_hessian(model, LOSSES["ignored tokens"], (x, y)))


def test_trials_in_which_all_losses_are_equal_are_no_pass_and_are_made_again():
    model, (x, y) = mlp(), sequences()
    weights = copy.deepcopy(model.state_dict())

    def loss(out, y):  # the graph shows a mean over sequences, but it is one over tokens
        return (per_token(out, y).sum(1) * len(y) / (y >= 0).sum()).mean()

    for parameter in model.parameters():
        nn.init.zeros_(parameter)
    loader = loader_of((x[:6], y[:6]), (x[6:], y[6:]))
    monitor = monitor_of(model, loss, loader, Trace(), batches=2)
    with pytest.warns(UserWarning, match="could not be tested"):
        monitor.step()
    model.load_state_dict(weights)
    with pytest.warns(UserWarning, match="neither the sum"):
        monitor.step()


def test_the_trials_run_once_and_hold_no_graph_of_two_batches():
    model, data, sizes, calls = mlp(), sequences(), [], []

    def loss(m, batch):
        sizes.append((len(batch[0]), torch.is_grad_enabled()))
        return LOSSES["ignored tokens"](m(batch[0]), batch[1])

    loader = DataLoader(TensorDataset(*data), batch_size=6)
    monitor = monitor_of(model, loss, loader, Trace(), batches=2)
    for _ in range(2):
        sizes.clear()
        monitor.step()
        calls.append([*sizes])
    assert [call for call in calls[0] if call[0] > 6] == [(12, False)]
    assert {size for size, _ in calls[1]} == {6}


@pytest.mark.parametrize(
    ("dtype", "rules"), [(torch.bfloat16, {"targets"}), (torch.float32, set())]
)
def test_the_tolerance_of_a_trial_follows_the_narrowest_type_in_use(dtype, rules):
    def run(batch):  # as on a device, the rounding depends on the batch's size
        out = model(batch[0]).to(dtype).float()
        return LOSSES["ignored tokens"](out, batch[1]) * (1 + 1e-5 * out.numel())

    (x, y), model = sequences(), mlp()
    shares = [share_of(run(batch), batch) for batch in ((x[:6], y[:6]), (x[6:], y[6:]))]
    assert Experiment(run).evidence(shares).rules == rules


@pytest.mark.usefixtures("no_warning")
@pytest.mark.parametrize("summed", [False, True])
def test_graph_batches_combine_as_their_graphs_do(summed):
    def loss(m, batch):
        return graph_losses(m, batch).sum() * (0.5 if summed else 1 / batch.num_graphs)

    model, (graphs, collate) = mlp(), random_graphs(11)
    found = matrix(model, loss, collate(graphs[:7]), collate(graphs[7:]))
    assert_close(found, dense_by_differences(model, loss, collate(graphs)))


def short_of_memory(loss, size):
    def call(m, batch):
        if torch.is_grad_enabled() and size(batch) > 4:
            raise torch.OutOfMemoryError("out of memory")
        return loss(m, batch)

    return call


def test_graph_batches_are_split_to_fit():
    def loss(m, batch):
        return graph_losses(m, batch).mean()

    model, (graphs, collate) = mlp(), random_graphs(11)
    found = matrix(model, short_of_memory(loss, lambda batch: batch.num_graphs), collate(graphs))
    assert_close(found, dense_by_differences(model, loss, collate(graphs)))


def test_texts_are_split_with_their_inputs():
    def loss(m, batch):
        labels = torch.tensor(["abc".index(text) for text in batch[1]])
        return F.cross_entropy(m(batch[0]), labels)

    model, x = mlp(), torch.randn(7, 4)
    found = matrix(model, short_of_memory(loss, lambda batch: len(batch[0])), (x, list("abcccba")))
    labels = torch.tensor([0, 1, 2, 2, 2, 1, 0])
    assert_close(found, dense_hessian(model, F.cross_entropy, (x, labels)))


def test_a_cut_through_a_tensor_that_holds_no_examples_is_refused_in_any_batch():
    def loss(m, batch):
        return (m(batch[0]) @ batch[1].T).logsumexp(1).mean()

    bank = torch.randn(6, 3)  # as many rows as the second batch has examples
    cramped = short_of_memory(loss, lambda batch: len(batch[0]))
    with pytest.raises(CurvatureError, match="Pass a smaller batch"):
        matrix(mlp(), cramped, (torch.randn(7, 4), bank), (torch.randn(6, 4), bank))


@pytest.mark.usefixtures("no_warning")
def test_time_major_batches_are_pooled_along_their_second_axis():
    def loss(out, y):
        return LOSSES["ignored tokens"](out.cumsum(0), y)

    model, (x, y) = mlp(), (t.transpose(0, 1) for t in sequences())
    found = matrix(model, loss, (x[:, :6], y[:, :6]), (x[:, 6:], y[:, 6:]))
    assert_close(found, dense_hessian(model, loss, (x, y)))


def test_a_cut_that_leaves_all_targets_in_each_part_is_no_cut_by_examples(no_warning):
    """Linear in a mean over time, this loss splits over time as well."""

    def loss(out, y):
        return (out.mean(0)[:, 0] * y).mean()

    model, x, y = mlp(), torch.randn(5, 9, 4), torch.randn(9)
    found = matrix(model, loss, (x[:, :7], y[:7]), (x[:, 7:], y[7:]))
    assert_close(found, dense_hessian(model, loss, (x, y)))


def test_a_loss_that_splits_only_over_time_does_not_pass_unremarked():
    def loss(out, y):  # examples are compared with each other at each time
        return out.logsumexp(0).mean() + LOSSES["ignored tokens"](out, y.clamp(min=0))

    x, y = sequences()
    with pytest.warns(UserWarning, match=r"neither the sum|could not be tested"):
        matrix(mlp(), loss, (x[:6], y[:6]), (x[6:], y[6:]))
