"""Whatever a loss writes to, in either direction of a pass, stays as it was."""

import copy
import gc
import threading
import weakref
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from support.runs import criterion, monitor_of, small_problem
from support.truth import dense_by_differences, dense_hessian, fingerprint, in_double
from support.zoo import Cube, Net, cross_entropy, rows
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_dynest import CurvatureError, Hessian, Trace
from torch_dynest.sandbox.guards import checkpoints

pytestmark = pytest.mark.filterwarnings("ignore:torch_dynest. Products differ")


def matrix(model, loss, batch, **options):
    hessian = Hessian(model, loss, batch, **options)
    return (hessian @ torch.eye(hessian.shape[0], dtype=hessian.dtype)).double()


def assert_close(found, expected):
    assert (found - expected).norm() <= 1e-4 * expected.norm()


def scripted_doubling(t: torch.Tensor) -> None:
    t.mul_(2)


def rebind(t):
    t.data = 2 * t.data


def through_numpy(t):
    t.numpy()[:] *= 2


def item_by_item(t):
    for i, part in enumerate(t.unbind()):
        t[i] = 2 * part


def through_statistics(t):
    F.batch_norm(2 * t.expand(2, 3), t, torch.ones(3), training=True, momentum=1.0)


DOUBLINGS = {
    "method": lambda t: t.mul_(2),
    "operator": lambda t: t.__iadd__(t),
    "data": lambda t: t.data.mul_(2),
    "rebound data": rebind,
    "view": lambda t: t[None].T.mul_(2),
    "items": item_by_item,
    "out": lambda t: torch.add(t, t, out=t),
    "foreach": lambda t: torch._foreach_mul_([t], 2),
    "inplace": lambda t: F.leaky_relu(t.neg_(), 2.0, inplace=True).neg_(),
    "init": lambda t: nn.init.constant_(t, 2 * float(t[0])),
    "aten": lambda t: torch.ops.aten.mul_.Scalar(t, 2),
    "numpy": through_numpy,
    "statistics": through_statistics,
    "TorchScript": lambda t: torch.jit.script(scripted_doubling)(t),
}


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("home", ["closure", "frozen parameter"])
@pytest.mark.parametrize("way", DOUBLINGS)
def test_a_write_is_seen_by_its_own_pass_and_by_nothing_else(way, home):
    model, batch = small_problem()
    expected = dense_hessian(model, lambda out, y: criterion(3 * out, y), batch)
    scale = torch.full((3,), 1.5)
    if home != "closure":
        model.scale = scale = nn.Parameter(scale, requires_grad=False)
    earlier_view = scale[:]
    pending = (model(batch[0]) * scale).sum()

    def loss(m, batch):
        with torch.no_grad():
            DOUBLINGS[way](scale if home == "closure" else m.scale)
        return criterion(m(batch[0]) * earlier_view, batch[1])

    if way == "rebound data":  # that leaves earlier views behind, as it does in training
        earlier_view = scale
    assert_close(matrix(model, loss, batch), expected)
    assert scale.tolist() == [1.5] * 3
    pending.backward()  # raises if a tensor that it saved has a new version


def test_a_measured_weight_that_the_forward_pass_clamps_is_measured_clamped():
    model, batch = small_problem()
    clamped, before = copy.deepcopy(model), fingerprint(model)
    clamped[0].weight.data.clamp_(-0.2, 0.2)

    def loss(m, batch):
        transposed = m[0].weight.T
        m[0].weight.data.clamp_(-0.2, 0.2)
        return criterion(m[2](m[1](batch[0] @ transposed + m[0].bias)), batch[1])

    assert_close(matrix(model, loss, batch), dense_hessian(clamped, criterion, batch))
    assert fingerprint(model) == before


REGISTRY = {}


def judge_net():
    def run(m, x):
        m.calls += 1
        m.seen.append(len(x))
        m.eval() if m.calls > 3 else None
        return m.body(x) * m.calls

    return Net(run, body=nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(0.2)), calls=0, seen=[])


@pytest.mark.parametrize("road", ["closure", "global", "list in the model", "weak reference"])
def test_a_second_network_keeps_its_statistics_counters_and_gradients(road, monkeypatch):
    (model, batch), judge = small_problem(), judge_net()
    before, hooked = fingerprint(judge), []
    judge.body[0].weight.register_hook(hooked.append)
    monkeypatch.setitem(REGISTRY, "judge", judge if road == "global" else None)
    model.others = [judge] if road == "list in the model" else []
    reference = weakref.ref(judge)
    find = {
        "closure": lambda m: judge,
        "global": lambda m: REGISTRY["judge"],
        "list in the model": lambda m: m.others[0],
        "weak reference": lambda m: reference(),
    }[road]
    monitor = monitor_of(model, lambda m, b: criterion(find(m)(m(b[0])), b[1]), batch, Trace(0.5))
    assert monitor.step() and monitor.step()
    assert (fingerprint(judge), judge.calls, judge.seen, hooked) == (before, 0, [], [])


def test_queues_in_objects_containers_and_variables_stay_and_a_log_is_kept():
    model, batch = small_problem()
    ring = SimpleNamespace(items=torch.zeros(4, 3), at=0)
    recent, banked, centre, log = deque(maxlen=2), [torch.ones(3)], torch.zeros(3), []
    first = centre

    def loss(m, batch):
        nonlocal centre
        out = m(batch[0])
        mean = out.detach().mean(0)
        ring.items[ring.at], ring.at = mean, ring.at + 1
        recent.append(mean), banked.append(mean), log.append(len(out))
        centre = 0.9 * centre + 0.1 * mean
        return criterion(out - centre - ring.items.sum(0) + sum(recent) + sum(banked), batch[1])

    assert monitor_of(model, loss, batch, Trace(0.5)).step()
    assert (ring.at, ring.items.any(), len(recent), len(banked)) == (0, False, 0, 1)
    assert centre is first and log


def test_generators_arrays_and_class_attributes_stay():
    class Banking(nn.Linear):
        bank = torch.zeros(3)

        def forward(self, x):
            Banking.bank = Banking.bank + 1
            self.counts += 1
            return super().forward(x) * Banking.bank

    model, generator = Banking(4, 3), torch.Generator()
    model.counts, state = np.zeros(2), generator.get_state()
    Hessian(model, lambda m, b: cross_entropy(m, b) * torch.rand((), generator=generator), rows())
    assert not Banking.bank.any() and not model.counts.any() and generator.get_state().equal(state)


@pytest.mark.parametrize("writer", ["module", "hook"])
def test_a_list_that_two_parts_share_stays_one_list(writer):
    (model, batch), terms = small_problem(), []
    model.terms = terms
    if writer == "module":
        model[1] = Net(lambda m, x: m.terms.append(x.tanh()) or m.terms[-1], terms=terms)
    else:
        model[1].register_forward_hook(lambda module, inputs, out: terms.append(out))

    def loss(m, batch):
        m.terms.clear()
        return cross_entropy(m, batch) + sum(term.square().mean() for term in m.terms)

    found = matrix(model, loss, batch)
    assert terms == []
    assert_close(found, dense_by_differences(model, loss, in_double(batch)))


def test_an_object_that_a_thread_works_on_is_left_to_that_thread():
    model, batch = small_problem()
    feeder = SimpleNamespace(ahead=torch.zeros(1), count=0, lock=threading.Lock())

    def loss(m, batch):
        thread = threading.Thread(target=setattr, args=(feeder, "count", 1))
        thread.start(), thread.join()
        return cross_entropy(m, batch)

    Hessian(model, loss, batch)
    assert feeder.count == 1


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_scripted_teacher_keeps_its_statistics():
    (model, batch), teacher = small_problem(), torch.jit.script(nn.BatchNorm1d(3))
    Hessian(model, lambda m, b: criterion(teacher(m(b[0])), b[1]), batch)
    assert teacher.num_batches_tracked == 0 and not teacher.running_mean.any()


def test_an_optimizer_that_steps_inside_the_loss_keeps_its_state():
    (model, batch), judge = small_problem(), nn.Linear(3, 3)
    optimizer = torch.optim.Adam(judge.parameters())

    def loss(m, batch):
        out = m(batch[0])
        optimizer.zero_grad()
        criterion(judge(out.detach()), batch[1]).backward()
        optimizer.step()
        return criterion(judge(out), batch[1])

    loss(model, batch)
    before = fingerprint(judge, optimizer)
    Hessian(model, loss, batch)
    assert fingerprint(judge, optimizer) == before


def test_a_write_to_a_sparse_tensors_values_stays_in_its_pass():
    (model, batch), mixing = small_problem(), torch.eye(24).to_sparse()

    def loss(m, batch):
        mixing.values().mul_(2)
        return criterion(torch.sparse.mm(mixing, m(batch[0])), batch[1])

    expected = dense_hessian(model, lambda out, y: criterion(2 * out, y), batch)
    assert_close(matrix(model, loss, batch), expected)
    assert mixing.sum() == 24


def test_a_second_network_may_first_be_reached_inside_a_transform():
    (model, batch), judge = small_problem(), nn.Linear(3, 1)

    def loss(m, batch):
        return torch.func.grad(lambda x: judge(m(x)).sum())(batch[0]).square().sum()

    found = matrix(model, loss, batch)
    judge.double()
    assert_close(found, dense_by_differences(model, loss, in_double(batch)))


def test_a_hook_that_the_loss_removes_is_gone_from_its_pass_only():
    model, batch = small_problem()
    expected = dense_hessian(model, criterion, batch)
    handle = model[0].register_forward_hook(lambda module, inputs, out: 2 * out)
    found = matrix(model, lambda m, b: handle.remove() or cross_entropy(m, b), batch)
    assert_close(found, expected)
    assert len(model[0]._forward_hooks) == 1


class Rerun(torch.autograd.Function):
    """Runs its block again in the backward pass, and there calls `backward` or `grad`."""

    @staticmethod
    def forward(ctx, block, accumulate, x, *weights):
        ctx.block, ctx.accumulate, ctx.x = block, accumulate, x.detach()
        return block(x)

    @staticmethod
    def backward(ctx, slope):
        x, weights = ctx.x.detach().requires_grad_(), list(ctx.block.parameters())
        with torch.enable_grad():
            out = ctx.block(x)
        if not ctx.accumulate:
            return None, None, *torch.autograd.grad(out, (x, *weights), slope)
        out.backward(slope)
        return None, None, x.grad


def rerun(accumulate):
    def loss(m, batch):
        given = () if accumulate else m[0].parameters()
        x = batch[0].requires_grad_()  # so no measured parameter lies before the block
        return criterion(m[2](m[1](Rerun.apply(m[0], accumulate, x, *given))), batch[1])

    return loss


@pytest.mark.parametrize("accumulate", [False, True])
def test_a_backward_that_reruns_a_module_sees_the_snapshot_and_no_live_gradient(accumulate):
    model, batch = small_problem()
    expected = dense_hessian(model, criterion, batch)
    with pytest.raises(CurvatureError, match="finite_difference"):
        Hessian(model, rerun(accumulate), batch)
    hessian = Hessian(model, rerun(accumulate), batch, backend="finite_difference")
    nn.init.zeros_(model[0].weight)
    vectors = torch.randn(len(expected), 3)
    assert_close((hessian @ vectors).double(), expected @ vectors.double())
    assert all(parameter.grad is None for parameter in model.parameters())


def test_a_backward_inside_the_loss_or_a_hook_reaches_nothing_live():
    (model, batch), judge = small_problem(), judge_net()
    before = fingerprint(judge)

    def loss(m, batch):
        out = m(batch[0])
        judge(out.detach()).sum().backward()
        Rerun.apply(
            judge, False, out.detach().requires_grad_(), *judge.parameters()
        ).sum().backward()
        out.register_hook(lambda slope: judge.seen.append(judge.body[0].running_mean.add_(1)))
        return criterion(out, batch[1])

    assert_close(matrix(model, loss, batch), dense_hessian(model, criterion, batch))
    assert (fingerprint(judge), judge.seen) == (before, [])


def test_a_custom_backward_on_another_thread_keeps_its_second_derivative():
    model, batch = small_problem()
    model[1] = Net(lambda m, x: x**3)
    expected = dense_hessian(model, criterion, batch)
    model[1] = Net(lambda m, x: Cube.apply(x))
    forward = Hessian(model, criterion, batch).operator.run(batch)
    with ThreadPoolExecutor(1) as thread:  # as on a GPU
        work = thread.submit(torch.autograd.grad, forward.loss, forward.leaves, create_graph=True)
    product = torch.autograd.grad(sum(slope.sum() for slope in work.result()), forward.leaves)
    assert_close(torch.cat([piece.flatten() for piece in product]).double(), expected.sum(1))


def test_a_live_parameter_that_is_handed_to_a_custom_function_is_refused():
    model, batch = small_problem()
    live = list(model[0].parameters())
    with pytest.raises(CurvatureError, match="Read it from the model"):
        Hessian(model, lambda m, b: m[2](Rerun.apply(m[0], False, b[0], *live)).sum(), batch)


def test_a_graph_with_a_custom_function_is_freed_without_the_collector():
    model, batch = small_problem()
    seen = []

    def loss(m, batch):
        m.last = rerun(False)(m, batch)
        seen.append(weakref.ref(m.last))
        return m.last + 0

    monitor = monitor_of(model, loss, batch, Trace(0.5), backend="finite_difference")
    gc.disable()
    try:
        assert monitor.step() and all(reference() is None for reference in seen)
    finally:
        gc.enable()


def checkpointed(reentrant):
    def loss(m, batch):
        hidden = checkpoint(m[1:3], m[0](batch[0]), use_reentrant=reentrant)
        return criterion(m[3](hidden), batch[1])

    return loss


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpointed_block_is_never_run_on_the_live_model(reentrant):
    model, batch = small_problem(nn.Tanh, nn.BatchNorm1d(5))
    expected = matrix(model, criterion, batch, mode="train")
    hessian = Hessian(model, checkpointed(reentrant), batch, mode="train")
    nn.init.zeros_(model[1].weight)
    assert_close((hessian @ torch.eye(len(expected))).double(), expected)
    assert model[1].num_batches_tracked == 0


def test_where_the_bypass_does_not_take_only_checkpointed_models_are_refused(monkeypatch):
    model, batch = small_problem(nn.Tanh, nn.BatchNorm1d(5))
    checkpointed(False)(model, batch)
    monkeypatch.setattr(checkpoints, "_is_ours", lambda hooks: True)
    monkeypatch.setattr(checkpoints, "_bypass_works", checkpoints._bypass_works.__wrapped__)
    Hessian(model, criterion, batch)
    with pytest.raises(CurvatureError, match="checkpointing cannot be bypassed"):
        Hessian(model, checkpointed(False), batch)


@pytest.mark.parametrize("last", [nn.Tanh, lambda: Net(lambda m, x: Cube.apply(x))])
def test_a_forward_pass_on_another_thread_is_not_taken_for_an_older_one(last):
    model, batch = nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 4), last()), rows()
    truth = dense_by_differences(copy.deepcopy(model), cross_entropy, in_double(batch))

    def loss(m, batch):
        with ThreadPoolExecutor(1) as pool:
            return F.cross_entropy(pool.submit(m, batch[0]).result(), batch[1])

    assert_close(matrix(model, loss, batch), truth)
