"""The default mode says so when it measures another curvature than training feels."""

import copy
import warnings

import pytest
import torch
import torch.nn.functional as F
from support.runs import criterion, monitor_of
from support.truth import dense_by_differences, fingerprint, in_double
from support.zoo import Net, cross_entropy, rows
from torch import nn

from torch_dynest import Hessian, Sharpness, Trace
from torch_dynest.curvature.vetting import batch_statistics

pytestmark = pytest.mark.filterwarnings("error:torch_dynest")


def network(spread=0.02, *more):
    model = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), *more, nn.Tanh(), nn.Linear(5, 3))
    nn.init.normal_(model[0].weight, std=spread)
    return model


def settled(model, batch):
    with torch.no_grad():
        for _ in range(100):
            model(batch[0])
    return model


def sharpness(model, batch, train):
    dense = dense_by_differences(copy.deepcopy(model), cross_entropy, in_double(batch), train=train)
    return torch.linalg.eigvalsh(dense)[-1]


def test_stale_statistics_draw_one_warning_though_the_losses_agree():
    model, batch = network(), rows(count=64)
    assert sharpness(model, batch, train=True) > 10 * sharpness(model, batch, train=False)
    losses = [cross_entropy(copy.deepcopy(model).train(flag), batch) for flag in (True, False)]
    assert abs(losses[0] / losses[1] - 1) < 0.2
    monitor, before = monitor_of(model, criterion, batch, Trace(0.5)), fingerprint(model)
    with pytest.warns(UserWarning, match="BatchNorm1d.*mode='train'") as caught:
        for _ in range(5):
            monitor.step()
    assert len(caught) == 1 and fingerprint(model) == before


class HandWritten(nn.Module):
    def __init__(self, is_frozen=False):
        super().__init__()
        self.is_frozen = is_frozen
        self.register_buffer("moving_variance", torch.ones(5))
        self.register_buffer("running_mean", torch.zeros(5))

    def forward(self, x):
        if self.is_frozen or not self.training:
            return F.batch_norm(x, self.running_mean, self.moving_variance)
        self.moving_variance.lerp_(x.detach().var(0), 0.1)
        return (x - x.mean(0)) / x.std(0)


def test_a_hand_written_layer_draws_the_warning_too_unless_it_is_frozen():
    model, batch = network(), rows(count=64)
    model[1] = HandWritten()
    assert sharpness(model, batch, train=True) > 10 * sharpness(model, batch, train=False)
    before, truth = fingerprint(model), sharpness(model, batch, train=False)
    with pytest.warns(UserWarning, match="HandWritten.*mode='train'"):
        reading = monitor_of(model, criterion, batch, Sharpness()).step()
    assert reading["sharpness"].value == pytest.approx(float(truth), rel=0.01)
    assert fingerprint(model) == before
    model[1] = HandWritten(is_frozen=True)
    Hessian(model, criterion, batch)


def test_statistics_that_go_stale_later_are_noticed_at_ever_rarer_readings(monkeypatch):
    batch, calls, compare = rows(count=64), [], batch_statistics.compare
    monkeypatch.setattr(batch_statistics, "compare", lambda *a: calls.append(0) or compare(*a))
    model = settled(network(1.0), batch)
    monitor = monitor_of(model, criterion, batch, Trace(0.5))
    for _ in range(15):
        monitor.step()
    assert len(calls) == 2
    model[0].weight.data /= 50
    with pytest.warns(UserWarning, match="mode='train'"):
        monitor.step()


def test_nothing_is_said_where_training_feels_about_the_same():
    batch = rows(count=64)
    close = settled(network(1.0, nn.Dropout(0.9)), batch)
    frozen = network()
    frozen[1].eval()
    dropout = nn.Sequential(nn.Linear(4, 5), nn.Dropout(0.9), nn.Linear(5, 3))
    for model in (close, frozen, network().eval(), dropout):
        Hessian(model, criterion, batch)
    Hessian(network(), criterion, batch, mode="train")


@pytest.mark.parametrize("bias", [True, False])
def test_a_bias_that_adam_has_never_felt_is_named(bias):
    model, batch = network(1.0), rows(count=64)
    model[0] = nn.Linear(4, 5, bias=bias)
    optimizer = torch.optim.Adam(settled(model, batch).parameters())
    F.cross_entropy(model(batch[0]), batch[1]).backward()
    optimizer.step()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        monitor_of(model, criterion, batch, Sharpness(optimizer=optimizer)).step()
    assert any("0.bias" in (m := str(w.message)) and "mode='train'" in m for w in caught) == bias


def detector(m, x):
    return m.head(x) if m.training else [{"boxes": x}]


def caching(m, x):
    state = m.head(x).exp()
    return state if m.training else state.add_(1)


@pytest.mark.parametrize("run", [detector, caching])
def test_a_loss_that_fails_only_in_eval_mode_names_the_remedy(run):
    model, batch = Net(run, head=nn.Linear(4, 3)), rows()
    advice = pytest.warns(UserWarning, match="fails in eval mode.*mode='train'")
    with advice, pytest.raises((TypeError, RuntimeError), match=r"Tensor|inplace"):
        monitor_of(model, criterion, batch, Trace(0.5)).step()
    assert monitor_of(model, criterion, batch, Trace(0.5), mode="train").step()
    with pytest.raises(RuntimeError, match="shapes"):  # in both modes, so without that warning
        Hessian(Net(caching, head=nn.Linear(5, 3)), criterion, batch)
