"""A run ends bit-identical with and without the monitor."""

import contextlib
import queue
import random
import signal
from collections import defaultdict

import numpy as np
import pytest
import torch
from support.runs import criterion, monitor_of, small_problem
from support.truth import fingerprint
from support.zoo import Net, cross_entropy, rows
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

from torch_dynest import Trace


def restless(m, x):
    """Draws from every generator, and writes to itself in every way."""
    m.calls += 1
    m.history["train"].append(len(x))
    m.counter.add_(1)
    noise = random.random() + np.random.rand() + torch.rand((), generator=m.generator)
    return m.head(checkpoint(m.body, x + 0.01 * noise, use_reentrant=False))


def train(mode=None, fault=None, log_dir=None):
    torch.manual_seed(0), random.seed(0), np.random.seed(0)
    body = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Dropout(0.2), nn.Tanh())
    state = {"calls": 0, "history": defaultdict(list, train=[]), "counter": torch.zeros(())}
    state["generator"] = torch.Generator().manual_seed(0)
    model = Net(restless, body=body, head=nn.Sequential(nn.Dropout(), nn.Linear(5, 3)), **state)
    model.head[0].eval()
    hooked = []
    model.head[1].weight.register_hook(lambda grad: hooked.append(float(grad.sum())))
    model.head.register_full_backward_hook(lambda *_: hooked.append("module"))
    loader = DataLoader(TensorDataset(*rows(count=48)), batch_size=8, shuffle=True)
    optimizer, scaler = torch.optim.Adam(model.parameters(), 0.01), torch.amp.GradScaler("cpu")

    def loss(m, batch):
        value = cross_entropy(m, batch)
        return value if fault is None else fault(value)

    monitor = mode and monitor_of(model, loss, loader, mode=mode, on_error="warn", log_dir=log_dir)
    readings = []
    for i, batch in enumerate(loader):
        with torch.autocast("cpu", torch.bfloat16):
            value = cross_entropy(model, batch)
            if monitor:  # at the worst moment: between forward and backward, amid accumulation
                with contextlib.suppress(KeyboardInterrupt):
                    readings.append(monitor.step())
        scaler.scale(value).backward()
        if i % 2:
            scaler.step(optimizer), scaler.update(), optimizer.zero_grad(set_to_none=False)
    own = model.calls, model.history, int(model.counter), model.generator.get_state().tolist()
    return (fingerprint(model, optimizer), own, hooked, signal.getsignal(signal.SIGINT)), readings


@pytest.mark.filterwarnings("error:torch_dynest")
@pytest.mark.parametrize("mode", ["eval", "train"])
def test_a_monitored_run_is_bit_identical(mode, tmp_path):
    state, readings = train(mode, log_dir=tmp_path)
    assert len(readings) == 6 and all(readings)
    assert state == train()[0]


@pytest.fixture
def interruptible():
    """A process that was started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def fail(kind):
    if kind == "signal":
        signal.raise_signal(signal.SIGINT)
    else:
        raise {"error": RuntimeError, "interrupt": KeyboardInterrupt}[kind]("halfway")


@pytest.mark.filterwarnings("ignore:torch_dynest")
@pytest.mark.parametrize("kind", ["error", "interrupt", "signal"])
@pytest.mark.parametrize("where", ["forward", "backward"])
def test_a_reading_that_dies_halfway_leaves_no_trace(kind, where, interruptible):
    calls = queue.SimpleQueue()  # the guards would take a counter back

    def fault(value):
        calls.put(None)
        if calls.qsize() in (2, 10, 13):
            fail(kind) if where == "forward" else value.register_hook(lambda _: fail(kind))
        return value

    state, readings = train("train", fault)
    assert 2 <= sum(reading is not None for reading in readings) < 6
    assert state == train()[0]


def test_an_embedding_that_renormalises_itself_keeps_its_weights():
    table = nn.Embedding(2**14, 4, max_norm=0.1).requires_grad_(False)
    model = nn.Sequential(table, nn.Linear(4, 3))
    before = table.weight.clone()
    monitor_of(model, criterion, (torch.arange(6), torch.arange(6) % 3), Trace()).step()
    assert torch.equal(table.weight, before)


def test_the_same_seed_gives_the_same_readings_whatever_the_global_state():
    def trace(seed, noise):
        model, batch = small_problem()
        torch.manual_seed(noise)
        return monitor_of(model, criterion, batch, Trace(rtol=0.3), seed=seed).step()["trace"]

    assert trace(0, 1) == trace(0, 2) != trace(1, 1)
