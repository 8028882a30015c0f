import copy
import warnings

import pytest
import torch
import torch.nn.functional as F
from support.curvatures import assert_right, gauss_newton_of, jacobian
from support.zoo import Net, cross_entropy, rows
from torch import nn

from torch_dynest import Hessian

pytestmark = pytest.mark.filterwarnings("error:torch_dynest")

AT_ZERO = {
    "normalize": F.normalize,
    "floor": lambda x: x / x.norm(dim=-1, keepdim=True).clamp_min(1e-3),
    "cosine": lambda x: x * F.cosine_similarity(x, x.flip(1) + 1)[:, None],
    "length": lambda x: x + x.norm(dim=1, keepdim=True),
    "deviation": lambda x: x / (x.std(-1, keepdim=True) + 0.1),
    "biased deviation": lambda x: x * x.std(1, correction=0).exp()[:, None],
    "power": lambda x: x.abs().add(x.any(1, keepdim=True)) ** 1.5,
    "pairs": lambda x: x + F.pairwise_distance(x, x.roll(1, 1), eps=0, keepdim=True),
    "root": lambda x: x.relu().sqrt(),
    "pooling": lambda x: F.lp_pool1d(x.relu()[:, None].repeat(1, 1, 2), 3, 2)[:, 0],
    "mish": lambda x: F.mish(x + torch.tensor([0, 200, -200])) - torch.tensor([0, 200, 0]),
}


@pytest.mark.parametrize("curvature", ["hessian", "ggn", "empirical_fisher"])
@pytest.mark.parametrize("name", AT_ZERO)
def test_a_padded_row_adds_no_nan(name, curvature):
    """The first row is zero whatever the weights, so the loss is smooth."""
    warnings.filterwarnings("ignore", "torch_dynest: The loss takes the norm")
    model = Net(
        lambda m, x: AT_ZERO[name](m.head(x).tanh() * x.any(1, keepdim=True)), head=nn.Linear(4, 3)
    )
    x, y = rows()
    x[0] = 0
    if curvature == "hessian":
        return assert_right(model, cross_entropy, (x, y))
    twin = copy.deepcopy(model).double()
    logits = twin(x.double())
    if curvature == "ggn":
        truth = gauss_newton_of(lambda z: F.cross_entropy(z, y), [logits], twin)
    else:
        slopes = jacobian(F.cross_entropy(logits, y, reduction="none"), twin)
        truth = slopes.T @ slopes / len(y)
    return assert_right(model, cross_entropy, (x, y), truth, curvature=curvature)


def test_a_distance_is_right_in_both_operands():
    def loss(m, batch):
        out = m(batch[0])
        return torch.dist(out[1:], out[0].tanh()).sin()

    assert_right(nn.Linear(4, 3), loss, rows())


@pytest.mark.parametrize("ask", [Hessian.trace, Hessian.eigenpairs])
def test_infinite_curvature_is_explained(ask):
    model = nn.Linear(4, 3)
    nn.init.zeros_(model.bias)
    with pytest.raises(ValueError, match="Add a small constant"):
        ask(Hessian(model, lambda m, b: cross_entropy(m, b) + m.bias.pow(1.5).sum(), rows()))


def test_a_focal_loss_may_be_certain_of_an_example():
    def loss(m, batch):
        lead = F.one_hot(batch[1], 3) * torch.eye(6)[0, :, None] * 60
        losses = F.cross_entropy(m(batch[0]) + lead, batch[1], reduction="none")
        return ((1 - losses.neg().exp()) ** 1.5 * losses).mean()

    assert_right(nn.Linear(4, 3), loss, rows())
