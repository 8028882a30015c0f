"""What an estimator provides, and the samples that a policy can ask of it in one step."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch

from torch_dynest.devices import Array, widest
from torch_dynest.errors import NotFinite


class Estimator(Protocol):
    """Draws random samples and evaluates a state on them, without bias.

    Two methods are required. These members are optional:

    - `prepare(state, previous)`: check the user's state and return what `draw` and `evaluate`
      get. It is kept until the next update, so copy whatever the user may edit. Queries
      spent here go into the result's attribute `setup_queries`.
    - `cost`: queries for one sample on one state (1).
    - `block(state)`: the most samples to hold at once (65,536).
    - `pilot`: the fewest samples whose spread can be trusted (32).
    - `rare_changes`: whether a step may show on a few samples only, so that more must look (no).
    - `identity`: a text that names the settings on which a saved estimate depends.
    - `controlled`: how many leading components the tolerance applies to (all).
    - `magnitude(value)`: what a relative tolerance refers to, for each component (|value|).
    - `floor`: a value counts as zero below this many standard deviations of one sample (0.25).
    - `exact_cost(state)` and `exact(state)`: the queries that the true value takes, or `None`,
      and that value.
    - `report(state, estimates)`: what `Tracker.update` returns, from one `Estimate` a component.
    - `save(state)` and `load(saved)`: a prepared state as tensors and plain containers, or
      `None` if it cannot be stored; and back.
    """

    def draw(self, state: Any, k: int, generator: torch.Generator) -> Any:
        """`k` independent samples. The generator is on the CPU."""

    def evaluate(self, state: Any, samples: Any) -> Any:
        """One value a sample: a tensor or array of shape (k,) or (k, d), or an `Evaluation`."""


@dataclass(frozen=True)
class Evaluation:
    """Values, with the terms that they are sums of. Many terms show a variance in few samples.

    Attributes:
        values: Shape (k, d).
        terms: Shape (k, ...).
        pool: A linear map from the terms' variances to the values', (j, ...) to (j, d).
        independent: Whether the terms are uncorrelated, so that each adds degrees of freedom.
    """

    values: torch.Tensor
    terms: torch.Tensor
    pool: Callable[[torch.Tensor], torch.Tensor]
    independent: bool = False


@dataclass(frozen=True)
class Samples:
    """Values `x` on the current state, and `y` on the previous one, each of shape (k, d).

    `squares` has shape (3, k, d): what each sample adds to the centred sums of x², xy and y².
    `totals` holds those sums, and `count` their divisor, from which `covariance` follows. `dof`
    says how well that is known. For fresh samples `y` is zero.
    """

    x: Array
    y: Array
    squares: Array
    totals: Array
    count: int
    dof: Array

    def __len__(self) -> int:
        return len(self.x)

    def __add__(self, other: Samples) -> Samples:
        return _join([self, other])

    @property
    def covariance(self) -> Array:
        """Rows Var x, Cov(x, y) and Var y for one sample. One sample alone gives infinity."""
        return self.totals / self.count if self.count else np.full_like(self.totals, np.inf)

    def residual_variance(self, keep: float) -> Array:
        """The variance of one sample of x - keep * y."""
        if not self.count:
            return self.covariance[0]
        xx, xy, yy = self.covariance
        return np.maximum(xx - 2 * keep * xy + keep**2 * yy, 0.0)


class Step:
    """One update, as a policy sees it.

    Attributes:
        index: 0 at the first update.
        alpha: The step size, where the user gave one.
        current, previous: The prepared states. `previous` is `None` at the start.
        cost: Queries for one fresh sample. A paired one costs twice that.
        queries: Spent so far. A policy that queries the states itself adds to it.
        capped: Set by a policy that ran out of `remaining` queries before it was done.
    """

    def __init__(
        self,
        estimator: Estimator,
        current: Any,
        previous: Any,
        *,
        index: int,
        alpha: float | None,
        generator: torch.Generator,
        limit: float,
    ) -> None:
        self.estimator, self.current, self.previous = estimator, current, previous
        self.index, self.alpha, self.generator, self.limit = index, alpha, generator, limit
        self.cost: int = getattr(estimator, "cost", 1)
        self.queries = 0
        self.capped = False
        dtype: Any = getattr(current, "dtype", None)
        is_float = isinstance(dtype, torch.dtype) and dtype.is_floating_point
        self.precision = torch.finfo(dtype if is_float else torch.float64).eps

    @property
    def remaining(self) -> float:
        return self.limit - self.queries

    def fresh(self, k: int) -> Samples:
        """Evaluate `k` new samples on the current state."""
        return self._sample(k, [self.current])

    def paired(self, k: int) -> Samples:
        """Evaluate the same `k` new samples on the current state and the previous one."""
        return self._sample(k, [self.current, self.previous])

    def exact_cost(self) -> float:
        """Queries that `exact` takes: infinite where the estimator has no such way."""
        cost = getattr(self.estimator, "exact_cost", lambda _: None)(self.current)
        return math.inf if cost is None else cost

    def exact(self) -> Array:
        self.queries += int(self.exact_cost())
        value = self.estimator.exact(self.current)  # type: ignore[attr-defined]
        self._note_precision(value)
        return self._to_host(value.reshape(-1))

    def _sample(self, k: int, states: list[Any]) -> Samples:
        sizes = list(_blocks(k, getattr(self.estimator, "block", lambda _: 65536)(self.current)))
        blocks = [self._block(size, states) for size in sizes]
        table = self._to_host(torch.cat(blocks, dim=1))  # one host sync for all the blocks
        ends = np.cumsum(sizes)
        return _join([_summarise(table[:, e - s : e]) for s, e in zip(sizes, ends, strict=True)])

    def _block(self, k: int, states: list[Any]) -> torch.Tensor:
        """Rows x, x² and the terms' squared variances, then for pairs y, y² and (x - y)²."""
        samples = self.estimator.draw(self.current, k, self.generator)
        evaluations = []
        for state in states:
            self.queries += k * self.cost
            evaluations.append(_as_evaluation(self.estimator.evaluate(state, samples), k))
        now, before = evaluations[0], evaluations[-1]
        if now.values.shape != before.values.shape:
            raise ValueError(
                f"The state gives {now.values.shape[1]} values a sample and the last one gave "
                f"{before.values.shape[1]}. Start a new Tracker for a state of another shape."
            )
        self._note_precision(now.values)
        x = _centred(now.terms)
        squares = x.square()
        xx = now.pool(squares)
        spread = now.pool(squares.sum(0, keepdim=True).square_()) if now.independent else None
        rows = [
            now.values.to(xx.dtype),
            xx,
            torch.zeros_like(xx) if spread is None else spread.expand_as(xx),
        ]
        if len(states) == 2:
            y = _centred(before.terms)
            # Pooling the difference itself keeps a small step from drowning in rounding.
            rows += [
                before.values.to(xx.dtype),
                now.pool(y.square()),
                now.pool(x.sub_(y).square_()),
            ]
        return torch.stack(rows)

    def _note_precision(self, values: torch.Tensor) -> None:
        self.precision = max(self.precision, torch.finfo(values.dtype).eps)

    def _to_host(self, values: torch.Tensor) -> Array:
        host = values.detach().cpu().numpy().astype(np.float64)
        if not np.isfinite(host).all():
            raise NotFinite(
                "The state gave NaN or infinite values, or values too large to square. "
                "Pass a finite state; the last estimate is kept."
            )
        return host


def _blocks(k: int, most: int) -> Iterator[int]:
    """Split `k` evenly, never leaving a block of one: it would show no variance."""
    count = max(1, min(math.ceil(k / most), k // 2))
    return (k // count + (i < k % count) for i in range(count))


def _as_evaluation(result: Any, k: int) -> Evaluation:
    if isinstance(result, Evaluation):
        return result
    values = result if isinstance(result, torch.Tensor) else torch.tensor(result, device="cpu")
    if values.ndim not in (1, 2) or len(values) != k or values.is_complex():
        raise ValueError(
            f"{k} samples gave {values.dtype} values of shape {tuple(values.shape)}. "
            f"Return real values of shape ({k},) or ({k}, d)."
        )
    if values.dtype != torch.float32:
        values = values.to(widest(values.device))
    values = values.detach().reshape(k, -1)
    return Evaluation(values, values, lambda variances: variances)


def _centred(terms: torch.Tensor) -> torch.Tensor:
    """In float64 where the device has it, so that no square overflows or vanishes."""
    wide = terms.to(widest(terms.device))
    return wide - wide.mean(0)


def _summarise(block: Array) -> Samples:
    x, xx, spread, *paired = block
    k, zero = len(x), np.zeros_like(x)
    y, yy, dd = paired or (zero, zero, xx)
    squares = np.stack([xx, (xx + yy - dd) / 2, yy])
    totals = squares.sum(1)
    # Satterthwaite's count of independent terms. They are skewed, so its bias is left in.
    terms = np.divide(totals[0] ** 2, spread[0], out=np.zeros(x.shape[1]), where=spread[0] > 0)
    dof = np.maximum(terms * (k - 1), k - 1)
    # Leaving a sample out moves the mean too, which takes k / (k - 1) times its square along.
    return Samples(x, y, squares * (k / max(k - 1, 1)), totals, k - 1, dof)


def _join(parts: list[Samples]) -> Samples:
    if len(parts) == 1:
        return parts[0]
    return Samples(
        np.concatenate([part.x for part in parts]),
        np.concatenate([part.y for part in parts]),
        np.concatenate([part.squares for part in parts], axis=1),
        np.sum([part.totals for part in parts], axis=0),
        sum(part.count for part in parts),
        np.sum([part.dof for part in parts], axis=0),
    )
