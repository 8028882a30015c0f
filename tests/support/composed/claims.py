"""Each number of a reading, beside its true value."""

import re
from dataclasses import dataclass

import torch
from support.composed.reference import matches
from support.truth import wasserstein

from torch_dynest import Estimate

WIDER = 3  # times its 95% interval, beyond which an estimate counts as wrong


@dataclass(frozen=True)
class Claim:
    """`slack` is for rounding, which no interval covers."""

    key: str
    estimate: Estimate
    truth: float
    slack: float

    def holds(self, widening=1):
        value, low, high = self.estimate.value, self.estimate.low, self.estimate.high
        low, high = value - widening * (value - low), value + widening * (high - value)
        return low - self.slack <= self.truth <= high + self.slack


def exactly(value):
    return Estimate(float(value), 0.0, float(value), float(value))


def rounding(problem):
    """Where embeddings are alike, a contrastive loss's derivatives are small differences."""
    is_coarse = problem.options.get("backend") == "finite_difference"
    return 2e-3 if is_coarse or problem.loss_name == "contrastive" else 2e-4


def _layer(name):
    return name.rpartition(".")[0].split(".parametrizations")[0]


def _blocks(parts, blocks, reported):
    """By default a layer belongs to the most specific of the reported names that fits it."""
    if blocks:
        found = {b: [v for n, v in parts.items() if matches(n, p)] for b, p in blocks.items()}
        return {block: sum(values) for block, values in found.items() if values}
    sums = {}
    for name, value in parts.items():
        fits = [b for b in reported if re.fullmatch(b.replace("*", r"\d+"), _layer(name))]
        block = min(fits, key=lambda b: b.count("*"), default=_layer(name))
        sums[block] = sums.get(block, 0.0) + value
    return sums


def _by_block(reading, reference, vector, what):
    reported = [key.split("/")[1] for key in reading if re.fullmatch(f"block/.*/{what}", key)]
    sums = _blocks(reference.by_parameter(vector), reference.problem.options["blocks"], reported)
    return {f"block/{block}/{what}": value for block, value in sums.items()}


def _claims(reading, truths, slack):
    assert truths.keys() <= reading.keys(), f"no {truths.keys() - reading.keys()}"
    return [Claim(key, reading[key], float(truth), slack) for key, truth in truths.items()]


def of_trace(reading, reference, dense):
    truths = {"trace": dense.trace()} | _by_block(reading, reference, dense.diagonal(), "trace")
    for name, value in reference.by_parameter(dense.diagonal()).items():
        truths[f"trace/{_layer(name)}"] = truths.get(f"trace/{_layer(name)}", 0.0) + value
    return _claims(reading, truths, rounding(reference.problem) * float(dense.norm()) + 1e-6)


def of_products(products, vectors, reference, dense):
    coarse = reference.problem.options["precision"] == "bfloat16"
    if coarse and any(layer == "max pooling" for layer, *_ in reference.problem.design.stages):
        return []  # rounding can pick another maximum. The estimates must still allow for that
    slack = (0.2 if coarse else rounding(reference.problem)) * float((dense @ vectors).norm())
    return [Claim("products", exactly((products - dense @ vectors).norm()), 0.0, slack + 1e-6)]


def of_spectrum(reading, reference, dense):
    values, vectors = torch.linalg.eigh((dense + dense.T) / 2)
    error, found = rounding(reference.problem), []
    for key in reading:
        kind, _, place = key.partition("/")
        if kind == "moment":
            powers = values ** int(place)
            slack = int(place) * error * float(powers.abs().sum()) + 1e-12
            found += _claims(reading, {key: powers.sum()}, slack)
        elif key == "sharpness" or kind == "eigenvalue":
            truth = values[0 if place == "min" else -int(place or 1)]
            found += _claims(reading, {key: truth}, error * float(values.abs().max()) + 1e-6)
    if any(key.endswith("/share") for key in reading):
        shares = _by_block(reading, reference, vectors[:, -1].square(), "share")
        gap = float(values[-1] - values[-2]) + 1e-30
        found += _claims(reading, shares, error * float(values.abs().max()) / gap)
    if "density" in reading:  # it has no interval, and two probes see little of so few eigenvalues
        found.append(Claim("density", exactly(wasserstein(reading["density"], values)), 0.0, 1.5))
    return found


def of_stability(reading, reference, dense, model, optimizer):
    """Where heavy-ball descent diverges on a quadratic. Adam's momentum is damped."""
    if "sharpness/threshold" not in reading:
        return []
    (group,) = optimizer.param_groups
    if isinstance(optimizer, torch.optim.SGD):
        threshold, scales = 2 * (1 + group["momentum"]) / group["lr"], {}
    else:
        first, second = group["betas"]
        threshold = 2 * (1 + first) / (1 - first) / group["lr"]
        squares = {
            p: s["exp_avg_sq"] / (1 - second ** s["step"]) for p, s in optimizer.state.items()
        }
        # A weight that has had no gradient is left out.
        scales = {p: (v.sqrt() + group["eps"]).rsqrt() * (v > 0) for p, v in squares.items()}
    found = [Claim("sharpness/threshold", exactly(reading["sharpness/threshold"]), threshold, 1e-6)]
    if "sharpness/preconditioned" in reading:
        live = [model.get_parameter(name) for name in reference.named]
        parts = [scales.get(p, torch.full_like(p, p.requires_grad)).flatten() for p in live]
        scale = torch.cat(parts).double()
        values = torch.linalg.eigvalsh(scale[:, None] * dense * scale)
        slack = rounding(reference.problem) * float(values.abs().max()) + 1e-5
        found += _claims(reading, {"sharpness/preconditioned": values[-1]}, slack)
    return found


def of_step(reading, reference, model, rate):
    """`reference` is at the weights before the step."""
    now = torch.cat([model.get_parameter(name).detach().flatten() for name in reference.named])
    update = now.double() - reference.start
    length = float(update.norm())
    if not length:
        return []
    product = reference.times(update[None] / length)[0]
    bend, fall = float(product @ update) / length, -float(reference.gradient @ update) / length
    slack = rounding(reference.problem) * float(product.norm()) + 1e-6
    found = _claims(reading, {"step/sharpness": bend}, slack)
    found += _claims(reading, {"step/lr": rate}, 1e-9)
    if fall > 1e-3 * reference.gradient.norm() or "step/ratio" in reading:
        half = length / (2 * fall)
        found += _claims(reading, {"step/ratio": bend * half}, slack * abs(half))
    if bracket := reading.get("step/critical_lr"):
        below, above = (
            reference.loss_at(update * end / rate) - reference.loss
            for end in (bracket.low, bracket.high)
        )
        outside = max(below, -above, 0.0)  # the loss crosses its first value within the bracket
        found.append(Claim("step/critical_lr", exactly(outside), 0.0, 1e-5 * abs(reference.loss)))
    return found


def of_batch_sharpness(reading, references):
    """`references` holds one for each batch that can be drawn."""
    ratios, slack = [], 1e-6
    for reference in references:
        if length := reference.gradient.norm():
            product = reference.times(reference.gradient[None] / length)[0]
            ratios.append(product @ reference.gradient / length)
            slack = max(slack, rounding(reference.problem) * float(product.norm()))
    return _claims(reading, {"batch_sharpness": sum(ratios) / len(ratios)} if ratios else {}, slack)
