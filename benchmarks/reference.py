"""The truth where no dense Hessian fits: plain autograd, ARPACK and many probes."""

import copy

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, eigsh
from torch.nn.attention import SDPBackend, sdpa_kernel

POWERS = np.array([1, 2, 3, 4])


def plain_operator(workload):
    """On the host, whatever the workload's device."""
    model = copy.deepcopy(workload.model).cpu().eval()
    parameters = [p for p in model.parameters() if p.requires_grad]
    inputs, targets = (t.cpu() for t in workload.data)
    with sdpa_kernel(SDPBackend.MATH):
        loss = workload.criterion(model(inputs), targets)
    slope = torch.cat(
        [g.flatten() for g in torch.autograd.grad(loss, parameters, create_graph=True)]
    )

    def multiply(vector):
        seed = torch.tensor(vector, dtype=slope.dtype).flatten()
        parts = torch.autograd.grad(slope, parameters, seed, retain_graph=True)
        return torch.cat([part.flatten() for part in parts]).double().numpy()

    return LinearOperator((len(slope), len(slope)), multiply, dtype=np.float64)


def moments(operator, probes, dominant):
    """The `dominant` eigenvalues, tr(H^p) for `POWERS` with errors, and one probe's variance.

    Those eigenvalues' part of each sum is exact, and the rest comes from the probes.
    """
    z = np.random.default_rng(0).choice([-1.0, 1.0], (operator.shape[0], probes))
    values, vectors = eigsh(operator, dominant, tol=1e-4, v0=z[:, 0])
    once = operator @ z
    twice = operator @ once
    pairs = (z, once), (once, once), (once, twice), (twice, twice)
    samples, known = np.stack([(a * b).sum(0) for a, b in pairs]), values ** POWERS[:, None]
    rest = samples - known @ (vectors.T @ z) ** 2
    errors = rest.std(1, ddof=1) / np.sqrt(probes)
    return values, known.sum(1) + rest.mean(1), errors, samples.var(1, ddof=1)


def end_of(operator, which):
    """The largest eigenvalue for 'LA', and the smallest for 'SA'."""
    start = np.random.default_rng(0).standard_normal(operator.shape[0])
    return eigsh(operator, 1, which=which, tol=3e-3, v0=start)[0].item()


def preconditioned(operator, adam):
    """P^(-1/2) H P^(-1/2), without the weights that have had no gradient."""
    (group,) = adam.param_groups
    states = [adam.state[p] for p in group["params"]]
    squares = [s["exp_avg_sq"].cpu() / (1 - group["betas"][1] ** s["step"].item()) for s in states]
    square = torch.cat([part.flatten() for part in squares]).double().numpy()
    scale = (square > 0) / np.sqrt(np.sqrt(square) + group["eps"])
    return LinearOperator(
        operator.shape, lambda v: scale * (operator @ (scale * v.ravel())), dtype=float
    )
