"""Operators that take functions, against the same computation in plain operations."""

import copy
import warnings

import pytest
import torch
from support.curvatures import assert_right, hessian_of
from support.truth import in_double
from support.zoo import rows
from torch import nn
from torch.nn.attention import flex_attention as flex

from torch_dynest import CurvatureError, Hessian

pytestmark = pytest.mark.filterwarnings("error:torch_dynest")
LENGTH = 6


def assert_same(model, loss, plain_loss, batch):
    twin = copy.deepcopy(model).double()
    assert_right(model, loss, batch, hessian_of(plain_loss(twin, in_double(batch)), twin).float())


@pytest.mark.parametrize("sign", [1, -1])
def test_a_branch_is_measured_and_guarded(sign):
    model, count = nn.ModuleList([nn.Linear(4, 3), nn.Linear(3, 4)]), torch.zeros(())

    def loss(m, batch):
        def counting(hidden):
            count.add_(1)
            return m[1](hidden).sin()

        test = sign * batch[0].square().sum() > 0
        return torch.cond(test, counting, lambda h: m[1](h).cos(), (m[0](batch[0]),)).sum()

    curve = torch.sin if sign > 0 else torch.cos
    assert_same(model, loss, lambda m, b: curve(m[1](m[0](b[0]))).sum(), rows())
    assert count == 0


def test_a_loop_is_unrolled():
    def loss(m, batch):
        start = torch.tensor(0), batch[0]
        return torch.while_loop(lambda i, x: i < 2, lambda i, x: (i + 1, m(x).tanh()), start)[
            1
        ].sum()

    assert_same(nn.Linear(4, 4), loss, lambda m, b: m(m(b[0]).tanh()).tanh().sum(), rows())


def test_another_such_operator_is_refused_by_name():
    class Custom(torch._ops.HigherOrderOperator):
        def __call__(self, *args):
            return super().__call__(*args)

    operator = Custom("made_up")
    operator.fallthrough(torch.DispatchKey.AutogradCPU)
    with pytest.raises(CurvatureError, match=r"made_up.*plain operations"):
        Hessian(nn.Linear(4, 4), lambda m, b: operator(torch.sin, m(b[0])).sum(), rows())


def test_a_custom_function_under_vmap_is_left_as_it_is():
    class Square(torch.autograd.Function):
        generate_vmap_rule = True
        forward = staticmethod(lambda x: x * x)
        setup_context = staticmethod(lambda ctx, inputs, _: ctx.save_for_backward(*inputs))
        backward = staticmethod(lambda ctx, slope: 2 * slope * ctx.saved_tensors[0])

    def loss(m, batch):
        return torch.vmap(Square.apply)(m(batch[0])).sin().sum()

    assert_same(nn.Linear(4, 4), loss, lambda m, b: m(b[0]).square().sin().sum(), rows())


@pytest.fixture
def flex_on_the_cpu(monkeypatch):
    """PyTorch trains with FlexAttention on accelerators only."""
    monkeypatch.setattr(flex, "_validate_device", lambda *tensors: None)


def attention_model():
    model = nn.ParameterDict({"bias": torch.randn(2, LENGTH)})
    model["qkv"] = nn.Linear(3, 16)
    return model


def heads(model, x):
    """Two heads of queries, and one of keys and of values."""
    return model["qkv"](x).unflatten(-1, (4, 4)).transpose(1, 2).split([2, 1, 1], 1)


def plain_attention(model, x, seen):
    query, key, value = heads(model, x)
    distance = (torch.arange(LENGTH)[:, None] - torch.arange(LENGTH)).abs()
    weights = ((query @ key.mT / 2).tanh() + model["bias"][:, distance]).exp() * seen
    return weights @ value / weights.sum(-1, keepdim=True).clamp(min=1e-30)


def flex_attention(model, x, mask, attend=flex.flex_attention):
    def score(value, example, head, query, key):
        return value.tanh() + model["bias"][head][(query - key).abs()]

    return attend(*heads(model, x), score, mask, enable_gqa=True)


@pytest.mark.parametrize("compiled", [False, True])
def test_flex_attention_with_documents_padding_and_a_learnt_bias(flex_on_the_cpu, compiled):
    documents = torch.tensor([[1, 1, 1, 2, 2, 2], [1, 1, 1, 1, 0, 0]])
    seen = ((documents[:, :, None] == documents[:, None]) & (documents[:, None] > 0)).tril()

    def is_seen(example, head, query, key):
        own = documents[example, query]
        return (own == documents[example][key]) & (own > 0) & (query >= key)

    mask = flex.create_block_mask(is_seen, 2, None, LENGTH, LENGTH, "cpu")
    attend = torch.compile(flex.flex_attention) if compiled else flex.flex_attention
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "flex_attention called without")
        assert_same(
            attention_model(),
            lambda m, x: flex_attention(m, x, mask, attend).sin().sum(),
            lambda m, x: plain_attention(m, x, seen[:, None]).sin().sum(),
            torch.randn(2, LENGTH, 3),
        )


def test_flex_attention_sees_only_the_listed_blocks_as_its_kernel_does(flex_on_the_cpu):
    def table(*values):
        return torch.tensor([[values]], dtype=torch.int32)

    # Each pair of queries sees its own block causally, and the last pair all of the first block.
    partial = table(1, 1, 1), table([0, 1, 2], [1, 0, 2], [2, 0, 1])
    full = table(0, 0, 1), table(*3 * [[0, 1, 2]])
    mask = flex.BlockMask.from_kv_blocks(*partial, *full, 2, lambda b, h, q, k: q >= k)
    seen = torch.block_diag(*3 * [torch.ones(2, 2).tril()])
    seen[4:, :2] = 1
    assert_same(
        attention_model(),
        lambda m, x: flex_attention(m, x, mask).sin().sum(),
        lambda m, x: plain_attention(m, x, seen).sin().sum(),
        torch.randn(2, LENGTH, 3),
    )


@pytest.mark.filterwarnings("ignore:return_lse")
def test_flex_attentions_log_sum_exp_is_in_natural_units(flex_on_the_cpu, monkeypatch):
    monkeypatch.setattr(flex, "_apply_kernel_options", lambda *args: {"BACKEND": "AUTO"})

    def loss(m, x):
        return flex.flex_attention(*heads(m, x), enable_gqa=True, return_lse=True)[1].square().sum()

    def plain_loss(m, x):
        query, key, _ = heads(m, x)
        return (query @ key.mT / 2).logsumexp(-1).square().sum()

    assert_same(attention_model(), loss, plain_loss, torch.randn(2, LENGTH, 3))
