"""What cannot be differentiated twice is named, and finite differences take over on request."""

import contextlib
import copy
import gc
import queue
import warnings

import pytest
import torch
import torch.nn.functional as F
import workloads
from support.runs import criterion, is_near, monitor_of, small_problem
from support.truth import dense_by_differences, in_double
from support.zoo import ZOO, Cube, Net, cross_entropy, rows
from torch import nn
from torch.autograd.function import once_differentiable
from torch.utils._python_dispatch import TorchDispatchMode

from torch_dynest import CurvatureError, Hessian, Sharpness, Trace
from torch_dynest.curvature.vetting import selfcheck


class KeptSlope(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = x.cos()
        return x.sin()

    @staticmethod
    def backward(ctx, slope):
        return slope * ctx.slope


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    @once_differentiable
    def backward(ctx, slope):
        return slope * ctx.saved_tensors[0].cos()


def through(function):
    return Net(lambda m, x: m.b(function(m.a(x))), a=nn.Linear(4, 4), b=nn.Linear(4, 3))


def ctc(m, batch):
    scores = m(batch[0]).log_softmax(1)[:, None]
    return F.ctc_loss(scores, torch.tensor([[1, 2]]), [len(scores)], [2])


def sampled(h):
    image = torch.arange(9, dtype=h.dtype).square().view(1, 1, 3, 3) / 20
    grid = torch.stack([h, h.flip(1)], dim=-1)[None].tanh()
    return F.grid_sample(image, grid, align_corners=True)[0, 0]


HARD = {
    "KeptSlope": (KeptSlope.apply, cross_entropy),
    "Once": (Once.apply, cross_entropy),
    "ctc_loss": (torch.tanh, ctc),
    "grid_sampler": (sampled, cross_entropy),
}


@pytest.mark.parametrize("name", HARD)
def test_autograd_is_right_or_names_the_operation_and_the_remedy(name):
    function, loss = HARD[name]
    model, batch = through(function), rows()
    try:
        hessian = Hessian(model, loss, batch)
    except CurvatureError as error:
        assert name in str(error) and "backend='finite_difference'" in str(error)
        with pytest.warns(UserWarning, match=name):
            assert monitor_of(model, loss, batch, on_error="warn").step() is None
    else:
        assert name in ("ctc_loss", "grid_sampler")
        dense = dense_by_differences(model, loss, in_double(batch))
        assert (hessian @ torch.eye(35) - dense).norm() < 1e-4 * dense.norm()


def test_an_operation_that_vmap_cannot_batch_leaves_no_products_behind():
    with contextlib.suppress(CurvatureError):  # from releases without this derivative
        Hessian(through(sampled), cross_entropy, rows()) @ torch.eye(35)
    gc.collect()
    alive = [item for item in gc.get_objects() if type(item) is torch.Tensor]
    assert not any(map(torch._C._functorch.is_batchedtensor, alive))


@pytest.mark.parametrize("name", HARD)
def test_finite_differences_measure_them(name):
    function, loss = HARD[name]
    model, batch = through(function), rows()
    dense = dense_by_differences(copy.deepcopy(model), loss, in_double(batch))
    found = Hessian(model, loss, batch, backend="finite_difference") @ torch.eye(35)
    assert (found - dense).norm() < 1e-4 * dense.norm()
    monitor = monitor_of(model, loss, batch, Trace(), Sharpness(), backend="finite_difference")
    assert is_near(monitor.step()["trace"], dense.trace(), 1e-4)


def test_finite_differences_refuse_a_kink():
    model, (x, y) = small_problem(nn.ReLU)
    nn.init.zeros_(model[0].bias)
    x[0] = 0  # all of this example's units sit exactly on the kink
    hessian = Hessian(model, criterion, (x, y), backend="finite_difference")
    with pytest.raises(CurvatureError, match="kinks"):
        hessian @ torch.ones(43)


def test_a_zero_layer_does_not_hide_a_faulty_function():
    model = through(KeptSlope.apply)
    nn.init.zeros_(model.b.weight)
    with pytest.raises(CurvatureError, match="KeptSlope"):
        Hessian(model, criterion, rows())


def test_a_faulty_function_is_caught_when_it_is_unfrozen():
    model = through(KeptSlope.apply)
    model.a.requires_grad_(False)
    monitor = monitor_of(model, criterion, rows(), Trace())
    monitor.step()
    model.a.requires_grad_(True)
    with pytest.raises(CurvatureError, match="KeptSlope"):
        monitor.step()


def test_a_stopped_gradient_is_pointed_out():
    with pytest.warns(UserWarning, match="holds part of itself constant"):
        Hessian(through(lambda h: h * h.detach()), criterion, rows())


def test_a_constant_in_the_last_operation_is_pointed_out():
    def loss(m, batch):
        value = cross_entropy(m, batch)
        return value / value.detach()

    with pytest.warns(UserWarning, match="holds part of itself constant"):
        Hessian(through(torch.tanh), loss, rows())


def test_a_loss_with_state_of_its_own_is_reported():
    model, batch = small_problem()
    calls = queue.SimpleQueue()  # the guards would take a counter back

    def loss(m, batch):
        calls.put(None)
        return cross_entropy(m, batch) * calls.qsize()

    with pytest.raises(CurvatureError, match="differs between two identical calls"):
        Hessian(model, loss, batch)


@pytest.mark.filterwarnings("error:torch_dynest")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_relu_networks_raise_no_false_alarm(dtype):
    x, y = workloads.digits()
    for seed in range(20):
        torch.manual_seed(seed)
        model = nn.Sequential(
            *(nn.Conv2d(1, 8, 3, padding=2), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
            *(nn.Linear(200, 64), nn.ReLU(), nn.Linear(64, 10)),
        )
        nn.init.zeros_(model[0].bias)  # blank pixels now sit exactly on a kink
        hessian = Hessian(model.to(dtype), criterion, (x[:32].view(-1, 1, 8, 8), y[:32]))
        assert hessian.dtype == torch.float32


class KeptInTheTail(torch.autograd.Function):
    """The identity, but for a sine beyond 20."""

    @staticmethod
    def forward(ctx, x):
        ctx.slope = torch.where(x.abs() > 20, x.cos(), 1)
        return torch.where(x.abs() > 20, x.sin(), x)

    backward = KeptSlope.backward


@pytest.mark.parametrize("batches", [1, 4])
def test_a_fault_that_only_the_last_example_shows_is_caught(batches):
    x, y = rows(count=64)
    x[-1] *= 200
    data = torch.utils.data.DataLoader(list(zip(x, y, strict=True)), batch_size=64 // batches)
    with pytest.raises(CurvatureError, match="KeptInTheTail"):
        Hessian(through(KeptInTheTail.apply), criterion, data, batches=batches)


def test_a_check_that_no_gradient_reached_is_not_a_pass():
    model = through(lambda h: h.tanh() + model.coefficient * KeptSlope.apply(h))
    model.coefficient = 0.0
    monitor = monitor_of(model, criterion, rows(), Trace(0.5))
    monitor.step()
    model.coefficient = 1.0
    with pytest.raises(CurvatureError, match="KeptSlope"):
        monitor.step()


def test_a_fault_that_was_too_small_to_matter_is_caught_once_it_has_grown():
    model = through(lambda h: h.tanh() + model.coefficient * KeptSlope.apply(h))
    model.coefficient = 1e-9
    monitor = monitor_of(model, criterion, rows(), Trace(0.5))
    monitor.step()
    model.coefficient = 1.0
    with pytest.raises(CurvatureError, match="KeptSlope"):
        for _ in range(7):
            monitor.step()


class InSingle(torch.autograd.Function):
    """A loss that NumPy computes in float32, so that tiny steps change nothing."""

    @staticmethod
    def forward(ctx, x):
        single = x.detach().numpy().astype("float32")
        ctx.slope = x.new_tensor(3 * single**2)
        return x.new_tensor(single**3)

    backward = KeptSlope.backward


def in_single(m, batch):
    return InSingle.apply(m(batch[0])).sum()


def test_a_step_that_is_lost_in_rounding_is_not_a_pass():
    with pytest.raises(CurvatureError, match="InSingle probably loses"):
        Hessian(nn.Linear(4, 2), in_single, rows())


def test_finite_differences_take_steps_that_the_loss_can_feel():
    model, batch = nn.Linear(4, 2), rows()
    dense = dense_by_differences(
        copy.deepcopy(model), lambda m, b: m(b[0]).pow(3).sum(), in_double(batch)
    )
    found = Hessian(model, in_single, batch, backend="finite_difference") @ torch.eye(10)
    assert (found - dense).norm() < 1e-3 * dense.norm()


class Rounded(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.round()

    @staticmethod
    def backward(ctx, slope):
        return slope


def test_a_straight_through_gradient_is_named_by_both_backends():
    model, batch = through(Rounded.apply), rows()
    with pytest.raises(CurvatureError, match=r"Rounded is not the derivative.*straight-through"):
        Hessian(model, criterion, batch)
    with pytest.warns(UserWarning, match="straight-through"):
        Hessian(model, criterion, batch, backend="finite_difference") @ torch.ones(35)


def without_gradient(h):
    with torch.no_grad():
        return h.sin()


def edited(h):
    h = h.clone()
    with torch.no_grad():
        h[:, 0] = h[:, 1].exp()
    return h


HELD = {
    "data": lambda h: h.data,
    "no_grad": without_gradient,
    "assignment": edited,
    "item": lambda h: h.sum().item(),
    "list": lambda h: h.new_tensor(h.tolist()),
    "inner gradient": lambda h: torch.autograd.grad(h.sin().sum(), h)[0],
}


@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
@pytest.mark.parametrize("name", HELD)
def test_every_way_to_hold_a_value_constant_is_pointed_out(name):
    with pytest.warns(UserWarning, match="holds part of itself constant"):
        Hessian(through(lambda h: h * HELD[name](h)), criterion, rows())


@pytest.mark.filterwarnings("error:torch_dynest")
def test_a_constant_that_cancels_draws_no_warning():
    Hessian(through(lambda h: (h - h.max().detach()).softmax(1)), criterion, rows())


class Widest(TorchDispatchMode):
    """The most entries that any one float64 tensor had."""

    entries = 0

    def __torch_dispatch__(self, operation, kinds, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if torch.is_tensor(result) and result.dtype == torch.float64:
            self.entries = max(self.entries, result.numel())
        return result


def test_trusted_operations_and_a_logged_loss_need_no_pass_in_float64():
    def logging(m, batch):
        loss = case.loss(m, batch)
        assert loss.detach().item() > 0
        return loss

    case = ZOO["tied language model"]()
    with Widest() as widest:
        Hessian(case.model, logging, case.batch)
    assert widest.entries <= 1


def test_a_large_model_is_checked_on_few_weights_and_one_behind_each_suspect(monkeypatch):
    def run(m, x):
        return m.c(F.linear(m.a(x).tanh(), function(m.b.weight)).tanh())

    monkeypatch.setattr(selfcheck, "_FEW", 16)
    moved, restricted = [], selfcheck.Restricted
    monkeypatch.setattr(
        selfcheck, "Restricted", lambda *a, **k: moved.append(a[4]) or restricted(*a, **k)
    )
    model = Net(run, a=nn.Linear(4, 9), b=nn.Linear(9, 8, bias=False), c=nn.Linear(8, 3))
    function = Cube.apply
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Hessian(model, criterion, rows(count=8))
    assert moved == 4 * [[1, 2, 4]]  # two biases and b, on each quarter of the batch
    function = KeptSlope.apply
    with pytest.raises(CurvatureError, match="KeptSlope"):
        Hessian(model, criterion, rows(count=8))
