"""Wherever a loss keeps its state, a monitored run is its twin."""

import argparse
import itertools
import random
from collections import UserDict, namedtuple
from dataclasses import dataclass
from functools import partial
from types import ModuleType

import numpy as np
import pytest
import torch
from support.runs import criterion, monitor_of, small_problem
from support.truth import dense_hessian, fingerprint
from support.zoo import cross_entropy
from torch import nn
from torch.utils.data import DataLoader

from torch_dynest import CurvatureError, Hessian, Trace

pytestmark = pytest.mark.filterwarnings(
    "ignore:torch_dynest. (The loss at the same weights|Products differ)"
)


def train(scale, *, monitored, late=False):
    """`scale` makes a factor from the outputs, and keeps state of its own."""
    torch.manual_seed(0)
    model, (inputs, targets) = small_problem()

    def loss(m, batch):
        out = m(batch[0])
        return criterion(out * scale(out), batch[1])

    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    if late:
        loss(model, (inputs, targets))
    monitor = monitored and monitor_of(model, loss, (2 * inputs, targets), Trace(0.5))
    for _ in range(6):
        optimizer.zero_grad()
        loss(model, (inputs, targets)).backward()
        optimizer.step()
        assert not monitored or monitor.step()
    return fingerprint(model)


def moved(mean, out):
    return 0.9 * mean + 0.1 * out.detach().mean()


@dataclass(slots=True)
class Slotted:
    mean: torch.Tensor


class Table(dict):
    pass


def python_module(**variables):
    module = ModuleType("settings")
    vars(module).update(variables)
    return module


def function_with(**attributes):
    def function():
        pass

    vars(function).update(attributes)
    return function


def class_with(**attributes):
    return type("Bank", (), attributes)


@pytest.mark.parametrize(
    "kind", [Slotted, argparse.Namespace, python_module, function_with, class_with]
)
def test_an_attribute_stays(kind):
    def make():
        holder = kind(mean=torch.ones(()))

        def scale(out):
            holder.mean = moved(holder.mean, out)
            return holder.mean

        return scale

    assert train(make(), monitored=True) == train(make(), monitored=False)


@pytest.mark.parametrize("road", ["closure", "keyword", "tuple", "static method", "helper module"])
@pytest.mark.parametrize("kind", [dict, Table, UserDict])
def test_an_item_stays(kind, road):
    def make():
        holder = kind(mean=torch.ones(()))

        def update(out, *, table=holder):
            table["mean"] = moved(table["mean"], out)
            return table["mean"]

        def closure(out):
            holder["mean"] = moved(holder["mean"], out)
            return holder["mean"]

        pair, helpers = namedtuple("Pair", "update")(closure), python_module(update=closure)
        owner = class_with(update=staticmethod(closure))()
        return {
            "closure": closure,
            "keyword": update,
            "tuple": lambda out: pair.update(out),
            "static method": lambda out: owner.update(out),
            "helper module": lambda out: helpers.update(out),
        }[road]

    assert train(make(), monitored=True) == train(make(), monitored=False)


def _empty_queue():
    queue = []

    def scale(out):
        queue.append(out.detach().mean())
        return 1 + sum(queue[:-1])

    return scale


def _queue_that_is_read_once_it_is_full():
    queue, labels = [], []

    def scale(out):
        queue.append(out.detach()), labels.append(len(out))
        return 1 + torch.cat(queue[-3:]).mean() + len(labels) / 10 if len(queue) > 4 else 1

    return scale


def _running_array():
    mean = np.zeros(3, dtype=np.float32)

    def scale(out):
        mean[:] = 0.9 * mean + 0.1 * out.detach().numpy().mean(0)
        return 1 + torch.from_numpy(mean)

    return scale


def _counter():
    calls = 0

    def scale(out):
        nonlocal calls
        calls += 1
        return 1 + calls / 10

    return scale


def _first_value():
    state = {"first": None}

    def scale(out):
        if state["first"] is None:
            state["first"] = out.detach().mean()
            return 1.0
        return 1.5 + state["first"]

    return scale


class _Annealing:
    def __init__(self):
        self.steps, self.sizes = 0, {"all": []}

    def __call__(self, out):
        self.steps += 1
        self.sizes["all"].append(len(out))
        return 1 + (self.steps + len(self.sizes["all"])) / 10


def _long_queue():
    queue = list(torch.ones(2000))

    def scale(out):
        queue.append(out.detach().mean())
        return queue.pop(0) + queue[-2]

    return scale


def _scheduler():
    optimizer = torch.optim.SGD([nn.Parameter(torch.ones(1))], 1.0)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 4)

    def scale(out):
        optimizer.step(), scheduler.step()
        return optimizer.param_groups[0]["lr"]

    return scale


def _bound_draws():
    first, second = random.Random(0).random, np.random.default_rng(0).random
    own = torch.Generator().manual_seed(0)
    return lambda out, own=own: first() + second() + torch.rand((), generator=own)


def _schedules():
    streams = [itertools.count(1, 0.5), *map(iter, (range(1, 99), np.arange(1.0, 99), [2, 3] * 50))]
    last = iter(torch.arange(1.0, 99))
    return partial(lambda out, *, last: sum(map(next, streams)) / next(last), last=last)


def _tables_with_a_row_an_example():
    array, aliased, listed = np.ones((50_000, 3)), np.ones(100_000), [1.0] * 5000
    keyed = dict(enumerate(listed))

    def scale(out):
        array[:2] = 0.9 * array[:2] + 0.1 * out.detach().numpy()[:2]
        first = torch.from_numpy(aliased)[:2].mul_(0.9)[0].item()
        listed[7], keyed[7] = 0.9 * listed[7], 0.9 * keyed[7]
        return torch.from_numpy(array[0]).float() + first + listed[7] + keyed[7]

    return scale


def _arrays_in_a_tuple_and_a_default():
    pair = np.ones(1), np.ones(100_000)

    def scale(out, own=np.ones(1)):  # noqa: B008
        for array in (*pair, own):
            array *= 0.9
        return pair[0][0] + pair[1][0] + own[0]

    return scale


def _collocation_points():
    engine = torch.quasirandom.SobolEngine(1, scramble=True, seed=0)
    return lambda out: engine.draw(1)


def _state_of_a_backward():
    class Watched(torch.autograd.Function):
        norms = torch.ones(())

        @staticmethod
        def forward(ctx, x):
            return x.clone()

        @staticmethod
        def backward(ctx, slope):
            Watched.norms = Watched.norms + slope.detach().norm()
            return slope

    return lambda out: Watched.apply(out) + Watched.norms


STATES = [_empty_queue, _queue_that_is_read_once_it_is_full, _long_queue, _running_array]
STATES += [_counter, _first_value, _Annealing, _scheduler, _bound_draws, _state_of_a_backward]
STATES += [_schedules, _collocation_points]
STATES += [_tables_with_a_row_an_example, _arrays_in_a_tuple_and_a_default]


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("make", STATES)
def test_state_that_is_easily_overlooked_stays(make, late):
    assert train(make(), monitored=True, late=late) == train(make(), monitored=False, late=late)


def test_a_large_table_on_the_model_is_measured_as_the_loss_updates_it():
    model, batch = small_problem()
    model.table = np.ones((50_000, 3), dtype=np.float32)

    def loss(m, batch):
        m.table[0] *= 2
        return criterion(m(batch[0]) * torch.from_numpy(m.table[0]), batch[1])

    truth = dense_hessian(model, lambda out, y: criterion(2 * out, y), batch)
    for _ in range(2):
        found = Hessian(model, loss, batch) @ torch.eye(len(truth))
        assert (found - truth).norm() < 1e-4 * truth.norm() and (model.table == 1).all()


def test_the_last_outputs_that_a_loss_has_put_aside_are_trainings():
    (model, batch), last = small_problem(), {}

    def loss(m, batch):
        last["outputs"] = m(batch[0]).detach()
        return cross_entropy(m, batch)

    monitor = monitor_of(model, loss, batch, Trace(0.5))
    loss(model, batch)
    trainings = last["outputs"]
    assert monitor.step() and last["outputs"] is trainings


def test_a_lazy_second_network_is_refused_and_can_still_start():
    (model, batch), judge = small_problem(), nn.LazyLinear(1)
    with pytest.raises(CurvatureError, match="lazy layer"):
        Hessian(model, lambda m, b: judge(m(b[0])).mean(), batch)
    assert judge(torch.ones(5)).shape == (1,)


def test_a_log_of_tensors_gets_no_more_than_the_monitors_calls():
    (model, batch), log = small_problem(), []

    def loss(m, batch):
        log.append(batch[0].clone())
        return cross_entropy(m, batch)

    assert monitor_of(model, loss, batch, Trace(0.5)).step()
    assert 0 < len(log) < 20


@pytest.mark.parametrize("home", ["closure", "module", "list", "keyword"])
@pytest.mark.parametrize("stream", [iter, itertools.cycle, lambda loader: (x for x in loader)])
def test_a_loss_that_draws_from_a_stream_is_refused_and_takes_nothing(stream, home):
    model, batch = small_problem()
    items = stream(DataLoader(torch.arange(5.0)))
    model.items, streams = items, [items]
    draw = {
        "closure": lambda m: next(items),
        "module": lambda m: next(m.items),
        "list": lambda m: next(streams[0]),
        "keyword": lambda m, *, items=items: next(items),
    }[home]
    with pytest.raises(CurvatureError, match="draws from an iterator"):
        Hessian(model, lambda m, b: cross_entropy(m, b) * draw(m), batch)
    assert model.items is streams[0] is items and next(items) == 0
