import copy

import pytest
import torch
import torch.nn.functional as F
from support.truth import dense_by_differences
from torch import nn

from torch_dynest import Hessian
from torch_dynest.curvature.autodiff import lean_slopes, products
from torch_dynest.sandbox import internals

pytestmark = pytest.mark.filterwarnings("error:torch_dynest")


@pytest.fixture(autouse=True)
def _everything_counts_as_large(monkeypatch):
    monkeypatch.setattr(lean_slopes, "MANY_LOGITS", 1)
    monkeypatch.setattr(lean_slopes, "MANY_ACTIVATIONS", 1)
    monkeypatch.setattr(products, "LARGE", 1)


def norm(frozen=(), kind=nn.BatchNorm2d, **options):
    layer = kind(2, **options)
    for tensor in (*layer.parameters(), *list(layer.buffers())[:2]):
        tensor.data.uniform_(0.5, 1.5)
    for name in frozen:
        getattr(layer, name).requires_grad_(False)
    return layer


LAYERS = {
    "strided": lambda: nn.Conv2d(2, 2, (2, 3), stride=(2, 3), padding=(0, 1)),
    "dilated groups": lambda: nn.Conv2d(2, 2, 2, stride=2, dilation=2, groups=2),
    "one axis": lambda: nn.Sequential(nn.Flatten(2), nn.Conv1d(2, 2, 3, stride=4)),
    "transposed": lambda: nn.ConvTranspose2d(2, 2, 2, stride=2, output_padding=1),
    "frozen filter": lambda: nn.Conv2d(2, 2, 3).requires_grad_(False),
    "batch norm": norm,
    "frozen gain": lambda: norm(["weight"]),
    "frozen bias": lambda: norm(["bias"]),
    "frozen norm": lambda: norm(["weight", "bias"]),
    "no gain": lambda: norm(affine=False),
    "instance norm": lambda: norm(kind=nn.InstanceNorm2d, affine=True),
    "gelu": nn.GELU,
    "gelu by tanh": lambda: nn.GELU("tanh"),
    "silu": nn.SiLU,
    "silu in place": lambda: nn.Sequential(nn.Conv2d(2, 2, 1), nn.SiLU(inplace=True)),
}
LOSSES = {
    "by pixel": lambda z, y: F.cross_entropy(z, y[:, None, None].expand_as(z[:, 0])),
    "smoothed": lambda z, y: F.cross_entropy(z.mean((2, 3)), y, label_smoothing=0.1),
    "squared": lambda z, y: F.cross_entropy(z.mean((2, 3)), y, ignore_index=0).square(),
    "last axis": lambda z, y: z.log_softmax(-1)[..., 0].mean(),
}


def assert_exact(layer, loss_of, mode):
    model = nn.Sequential(nn.Conv2d(1, 2, 1), nn.Tanh(), layer, nn.Tanh()).double()
    model.train(mode == "train")
    batch = torch.randn(3, 1, 6, 5, dtype=torch.float64), torch.tensor([0, 1, 1])

    def loss(model, batch):
        return loss_of(model(batch[0]), batch[1])

    dense = dense_by_differences(copy.deepcopy(model), loss, batch, train=mode == "train")
    hessian, axes = Hessian(model, loss, batch, mode=mode), torch.eye(len(dense)).double()
    torch.testing.assert_close(hessian @ axes, dense, rtol=0, atol=1e-8)
    torch.testing.assert_close(hessian @ axes[0], dense[0], rtol=0, atol=1e-8)


@pytest.mark.parametrize("mode", ["eval", "train"])
@pytest.mark.parametrize("layer", LAYERS)
def test_layers_keep_their_second_derivatives(layer, mode):
    assert_exact(LAYERS[layer](), lambda z, y: F.cross_entropy(z.flatten(2).mean(2), y), mode)


@pytest.mark.parametrize("loss", LOSSES)
def test_losses_on_log_probabilities_keep_their_second_derivatives(loss):
    assert_exact(nn.Identity(), LOSSES[loss], "eval")


def test_a_depthwise_convolution_is_not_differentiated_one_group_at_a_time():
    def convolutions(groups):
        layers = nn.Conv2d(1, groups, 1), nn.Tanh(), nn.Conv2d(groups, groups, 3, groups=groups)
        batch = torch.randn(2, 1, 4, 4)
        hessian = Hessian(nn.Sequential(*layers), lambda m, x: m(x).square().mean(), batch)
        hessian @ torch.ones(hessian.shape[0])
        with torch.autograd.profiler.profile() as profile:
            hessian @ torch.ones(hessian.shape[0])
        return sum(event.name == "aten::convolution" for event in profile.function_events)

    assert 0 < convolutions(16) == convolutions(2)


def test_a_softmax_whose_axis_cannot_be_read_keeps_pytorchs_slope(monkeypatch):
    def without_axes(read):
        return lambda node, name, *more: read(node, "gone" if name == "dim" else name, *more)

    for name in ("saved", "has_saved"):
        monkeypatch.setattr(internals, name, without_axes(getattr(internals, name)))
    assert_exact(nn.Identity(), LOSSES["by pixel"], "eval")
