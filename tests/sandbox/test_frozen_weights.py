"""Large frozen weights stay as narrow as they are stored, and the numbers are those of float32."""

import pytest
import torch
import torch.nn.functional as F
from support.truth import dense_hessian
from support.zoo import Net, rows
from torch import nn
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode

from torch_dynest import Hessian

pytestmark = pytest.mark.filterwarnings("error:torch_dynest")
WIDTH = 256


class LargeCopies(TorchDispatchMode):
    """Follows every new tensor of four or more bytes an entry that is as large as a weight."""

    def __init__(self):
        super().__init__()
        self.alive, self.most = {}, 0

    def __torch_dispatch__(self, operation, kinds, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if torch.is_tensor(result) and result.numel() >= WIDTH**2 and result.itemsize >= 4:
            self.alive = {ref.cdata: ref for ref in self.alive.values() if not ref.expired()}
            ref = StorageWeakRef(result.untyped_storage())
            self.alive[ref.cdata] = ref
            self.most = max(self.most, len(self.alive))
        return result


USES = {
    "linear": lambda h, w: F.linear(h.to(w.dtype), w, w[0]),
    "transposed": lambda h, w: h.to(w.dtype) @ w.T,
    "cast first": lambda h, w: torch.mm(h, w.to(h.dtype).t()),
    "addmm": lambda h, w: torch.addmm(w[0], h, w),
    "einsum": lambda h, w: torch.einsum("oi,bi->bo", w, h),
    "convolution": lambda h, w: F.conv1d(h[..., None], w.view(WIDTH, WIDTH, 1), w[0])[..., 0],
    "lookup": lambda h, w: h * F.embedding(torch.arange(len(h)), w),
}


def adapter_before(base, use):
    def run(m, x):
        h = m.adapter(x).repeat(1, WIDTH // 2)
        for part in m.base:
            h = h + use(h, part).tanh()
        return h[:, :3]

    return Net(run, adapter=nn.Linear(4, 2), base=base)


def truth_of(model, use, base, batch):
    def criterion(h, y):
        h = h.repeat(1, WIDTH // 2)
        for part in base:
            h = h + use(h, part).tanh()
        return F.cross_entropy(h[:, :3], y)

    return dense_hessian(model.adapter, criterion, batch)


@pytest.mark.parametrize("name", USES)
def test_no_graph_holds_widened_weights(name):
    weights = [torch.randn(WIDTH, WIDTH).div(16).bfloat16() for _ in range(4)]
    model, batch = adapter_before(nn.ParameterList(weights), USES[name]), rows()
    model.base.requires_grad_(False)
    truth = truth_of(model, USES[name], [w.double() for w in weights], batch)
    with LargeCopies() as copies:
        hessian = Hessian(model, F.cross_entropy, batch)
        copies.most = 0  # one pass has run the user's own casts, as training does
        one = hessian @ torch.ones(10)
    assert copies.most <= 2 and sum(not ref.expired() for ref in copies.alive.values()) == 0
    assert (one - truth.sum(1)).norm() < 1e-4 * truth.norm()
    assert (hessian @ torch.eye(10) - truth).norm() < 1e-4 * truth.norm()


@pytest.mark.parametrize("bits", [4, 8])
def test_quantised_layers_act_as_their_dequantised_weights(bits, monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")  # it would look for a kernel there
    bnb = pytest.importorskip("bitsandbytes")
    if bits == 4:
        layers = [bnb.nn.Linear4bit(WIDTH, WIDTH, quant_type="nf4").to("cpu") for _ in range(4)]
        dense = [bnb.functional.dequantize_4bit(m.weight, m.weight.quant_state) for m in layers]
    else:
        layers = [bnb.nn.Linear8bitLt(WIDTH, WIDTH, has_fp16_weights=False) for _ in range(4)]
        layers = [layer.to("cpu") for layer in layers]
        dense = [m.weight.data * m.weight.SCB[:, None] / 127 for m in layers]
    base = [(w.double(), m.bias.detach().double()) for w, m in zip(dense, layers, strict=True)]
    model, batch = adapter_before(nn.ModuleList(layers), lambda h, layer: layer(h)), rows()
    model.base.requires_grad_(False)
    truth = truth_of(model, lambda h, part: F.linear(h, *part), base, batch)
    for _ in range(2):  # the first call of an 8-bit layer moves its scales
        packed = layers[0].weight.data.clone()
        found = Hessian(model, F.cross_entropy, batch) @ torch.eye(10)
        assert (found - truth).norm() < 1e-4 * truth.norm()
        assert torch.equal(layers[0].weight.data, packed)
        model(batch[0]).sum().backward()


@pytest.mark.skipif(not hasattr(F, "grouped_mm"), reason="from PyTorch 2.10")
def test_grouped_experts_are_widened_one_at_a_time():
    def grouped(h, w):
        ends = torch.tensor([2, 2, 6], dtype=torch.int32)
        return F.grouped_mm(h.to(w.dtype), w.transpose(1, 2), offs=ends)

    weights = [torch.randn(3, WIDTH, WIDTH).div(16).bfloat16() for _ in range(4)]
    model, batch = adapter_before(nn.ParameterList(weights), grouped), rows()
    model.base.requires_grad_(False)
    base = [w.double() for w in weights]
    truth = truth_of(model, lambda h, w: torch.cat([h[:2] @ w[0].T, h[2:] @ w[2].T]), base, batch)
    with LargeCopies() as copies:
        one = (hessian := Hessian(model, F.cross_entropy, batch)) @ torch.ones(10)
    assert copies.most <= 2 and all(ref.expired() for ref in copies.alive.values())
    assert (one - truth.sum(1)).norm() < 1e-4 * truth.norm()
    assert (hessian @ torch.eye(10) - truth).norm() < 1e-4 * truth.norm()
