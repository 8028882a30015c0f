"""Dense curvatures by plain autograd, and short cuts to the package's operator."""

import copy

import torch
from support.truth import dense_by_differences, in_double

from torch_dynest import Hessian
from torch_dynest.samplers.trace import TraceEstimator, plan_trace
from torch_dynest.seeds import seeded


def jacobian(values, model, **options):
    weights = [p for p in model.parameters() if p.requires_grad]
    options |= {"retain_graph": True, "materialize_grads": True}
    rows = [torch.autograd.grad(value, weights, **options) for value in values.flatten()]
    return torch.stack([torch.cat([part.flatten() for part in row]) for row in rows])


def hessian_of(loss, model):
    return jacobian(jacobian(loss, model, create_graph=True), model)


def gauss_newton_of(criterion, outputs, model):
    """`criterion` takes the outputs, each as an argument of its own."""
    flat = torch.cat([output.flatten() for output in outputs])

    def of_flat(values):
        parts = values.split([output.numel() for output in outputs])
        return criterion(*(p.view(o.shape) for p, o in zip(parts, outputs, strict=True)))

    slopes = jacobian(flat, model)
    return slopes.T @ torch.autograd.functional.hessian(of_flat, flat.detach()) @ slopes


def by_parameter(dense, model):
    sizes = [p.numel() for p in model.parameters() if p.requires_grad]
    return torch.stack([part.sum() for part in dense.diagonal().split(sizes)])


def operator_of(model, loss, data, **options):
    return Hessian(model, loss, data, **options).operator


def planned(operator, method="auto", budget=100):
    return plan_trace(operator, method=method, budget=budget, audit=None)


def parameter_samples(state, k):
    """Samples of each parameter's trace, (k, parameters)."""
    count = len(state.operator.selection.names)
    estimator = TraceEstimator([[index] for index in range(count)])
    return estimator.evaluate(state, estimator.draw(state, k, seeded(0))).values[:, -count:]


def assert_unbiased(samples, truth, widest=0.06):
    """Within 4.5 standard errors, each of which is within `widest` of the truth's size."""
    errors, size = samples.std(0) / len(samples) ** 0.5, truth.abs().sum()
    assert (errors <= widest * size).all()
    assert ((samples.mean(0) - truth).abs() <= 4.5 * errors + 1e-6 * size).all()


def assert_right(model, loss, batch, truth=None, tolerance=1e-4, **options):
    if truth is None:
        train = options.get("mode") == "train"
        truth = dense_by_differences(copy.deepcopy(model), loss, in_double(batch), train=train)
    found = Hessian(model, loss, batch, **options) @ torch.eye(len(truth))
    assert truth.norm() > 0
    assert (found - truth).norm() < tolerance * truth.norm()
