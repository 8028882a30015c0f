"""A problem's curvature in float64, from differences of PyTorch's plain gradient."""

from fnmatch import fnmatchcase

import torch
from support.composed.networks import Counting
from support.composed.problems import LOSSES, PENALTIES
from support.truth import in_double
from torch import nn

STEP = 1e-8


def matches(name, patterns):
    patterns = [patterns] if isinstance(patterns, str) else patterns
    return any(fnmatchcase(name, pattern) for pattern in patterns)


class Reference:
    """A twin of the model as it is now, on the batches with the examples in `groups`."""

    def __init__(self, problem, model, groups, *, before=None):
        """With the parameters from `before` a step, it uses batch statistics as that step did."""
        self.problem, self.groups = problem, groups
        with torch.random.fork_rng(devices=[]):
            self.twin = twin = problem.network(plain=True).double()
        twin.load_state_dict(model.state_dict() | (before or {}))
        twin.train(problem.options["mode"] == "train")
        for module in twin.modules():
            module.training |= before is not None and isinstance(module, nn.BatchNorm1d)
        pairs = zip(twin.modules(), model.modules(), strict=True)
        self.turns = [(own, live.turns) for own, live in pairs if isinstance(own, Counting)]
        self.buffers = [(buffer, buffer.clone()) for buffer in twin.buffers()]
        self.named = _chosen(twin, problem.options["params"])
        self.sizes = [p.numel() for p in self.named.values()]
        self.start = torch.cat([p.detach().flatten() for p in self.named.values()])
        self.batches = [in_double(problem.batch(examples)) for examples in groups]
        self.score, self.count = LOSSES[problem.loss_name]
        self.loss, self.gradient = self._slope(self._predict(self.start, self.batches))

    def _predict(self, weights, batches):
        for parameter, part in zip(self.named.values(), weights.split(self.sizes), strict=True):
            parameter.data = part.view_as(parameter)
        return [self._predict_one(batch) for batch in batches]

    def _predict_one(self, batch):
        for buffer, saved in self.buffers:
            buffer.data = saved.clone()
        for module, turns in self.turns:
            module.turns = turns
        return self.problem.predict(self.twin, batch)

    def _shares(self, predictions):
        if self.count is None:
            return [1.0] * len(predictions)
        counts = [float(self.count(z, y)) for z, y in predictions]
        return [count / sum(counts) for count in counts]

    def _value(self, predictions, penalised=None):
        terms = zip(self._shares(predictions), predictions, strict=True)
        penalty = PENALTIES[self.problem.penalty](penalised or self.problem.penalised(self.twin))
        return sum(share * self.score(z, y) for share, (z, y) in terms) + penalty

    def _slope(self, predictions, penalised=None):
        loss = self._value(predictions, penalised)
        parts = torch.autograd.grad(loss, list(self.named.values()), materialize_grads=True)
        return loss.item(), torch.cat([part.flatten() for part in parts])

    def loss_at(self, move):
        with torch.no_grad():
            return float(self._value(self._predict(self.start + move, self.batches)))

    def _gauss_newton_slope(self, move):
        """The gradient if the predictions and the penalty moved, and the Jacobian did not."""
        moved = self._predict(self.start + move, self.batches)
        there = [p.detach().clone() for p in self.problem.penalised(self.twin)]
        still = self._predict(self.start, self.batches)
        pairs = zip(still, moved, strict=True)
        weights = zip(self.problem.penalised(self.twin), there, strict=True)
        return self._slope(
            [(z + (far - z).detach(), y) for (z, y), (far, _) in pairs],
            [p + (far - p).detach() for p, far in weights],
        )[1]

    def _fisher(self):
        alone = [in_double(self.problem.batch([i])) for group in self.groups for i in group]
        predictions = self._predict(self.start, alone)
        slopes = torch.stack([self._slope([one])[1] for one in predictions])
        return slopes.T * slopes.new_tensor(self._shares(predictions)) @ slopes

    def times(self, rows):
        """Products with rows of unit length."""
        curvature = self.problem.options["curvature"]
        if curvature == "empirical_fisher":
            return rows @ self._fisher()

        def slope(move):
            if curvature == "ggn":
                return self._gauss_newton_slope(move)
            return self._slope(self._predict(self.start + move, self.batches))[1]

        return torch.stack([slope(STEP * row) - self.gradient for row in rows]) / STEP

    def is_at_kink(self):
        """As after a norm of equal entries and a ReLU. Differences then depend on the side."""
        row = torch.linspace(1, 1e3, len(self.start), dtype=torch.float64).sin()
        forward, backward = self.times(torch.stack([row, -row]) / row.norm())
        return max(forward.norm(), backward.norm()) > 1e3 and not forward.allclose(-backward, 0.1)

    def dense(self):
        return self.times(torch.eye(len(self.start), dtype=torch.float64))

    def by_parameter(self, vector):
        """The sum of each parameter's entries."""
        sums = [float(part.sum()) for part in vector.split(self.sizes)]
        return dict(zip(self.named, sums, strict=True))


def _chosen(model, patterns):
    """A pattern takes a parameter by any of its names, and frozen ones if it finds no others."""
    names = list(model.named_parameters(remove_duplicate=False))
    chosen = set()
    for pattern in [patterns or "*"] if not isinstance(patterns, tuple) else patterns:
        found = [p for name, p in names if matches(name, pattern)]
        chosen.update([p for p in found if p.requires_grad] or found)
    return {name: p.requires_grad_() for name, p in model.named_parameters() if p in chosen}
