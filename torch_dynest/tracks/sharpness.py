"""The largest eigenvalues of the Hessian, and its most negative one."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import torch

from torch_dynest.arguments import check_count, check_number
from torch_dynest.curvature.vetting import vet_preconditioner
from torch_dynest.devices import to_host
from torch_dynest.linalg.eigensearch import Found, Search
from torch_dynest.linalg.inner import dots
from torch_dynest.linalg.symmetric import Scaled
from torch_dynest.results import Estimate
from torch_dynest.seeds import derive
from torch_dynest.tracks.common import directions
from torch_dynest.tracks.common.blocks import blocks_of
from torch_dynest.tracks.common.optimizers import known_optimizer, plain_optimizer, stability_of
from torch_dynest.tracks.protocol import Cost, Results, State
from torch_dynest.tracks.turn import Turn

_SCALED_ROUGH = 4  # products
_SCOUT_EVERY = 4  # readings; the gradient is the better start, but it can miss an eigenvector


@dataclass(frozen=True)
class Sharpness:
    """The largest eigenvalue as `sharpness`, then `eigenvalue/2` to `/<k>`, and `eigenvalue/min`.

    `block/<name>/share` is each block's part of the top eigenvector's squared length.

    Lanczos starts from the last reading's eigenvectors. It approaches each end of the spectrum
    from inside, so an interval runs outward from the value: by the residual at the top, and by
    three times the residual at the crowded lower end or where it stopped short.

    Args:
        k: How many of the largest eigenvalues.
        optimizer: An SGD, Adam, AdamW or RMSprop optimizer. Default: the monitor's, if it is one.
            It adds `sharpness/threshold`, above
            which that optimizer is unstable, and where it preconditions,
            `sharpness/preconditioned`: the curve that the threshold then applies to.
        rtol: The relative error allowed in the largest eigenvalues. The residual of
            `eigenvalue/min` is within three times as much of the largest magnitude.
        every: Run in the first reading and in each n-th after it.
    """

    k: int = 1
    optimizer: Any = field(default=None, repr=False)
    _: KW_ONLY
    rtol: float = 0.01
    every: int = 1

    name: ClassVar[str] = "sharpness"
    priority: ClassVar[int] = 3
    forgetful: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("k", self.k)
        check_number("rtol", self.rtol, positive=True, below=1)
        check_count("every", self.every)
        if self.optimizer is not None:
            plain_optimizer(self.optimizer)

    @property
    def cost(self) -> Cost:
        k = self.k
        return Cost(fewest=k + 2, rough=5 * k, full=30 * k, share=4.2, gap=200)

    @property
    def identity(self) -> str:
        return str(self.k)

    def sensitivity(self, key: str, results: Results) -> float:
        if key.startswith("block/"):
            return 2 * math.sqrt(results[key].value)
        ends = [key] if key.endswith("preconditioned") else ["sharpness", "eigenvalue/min"]
        return max(abs(results[end].value) for end in ends)

    def measure(self, hessian: Turn, state: State) -> tuple[Results, State]:
        operator, index = hessian.operator, state.get("index", 0)
        k, seed = min(self.k, operator.shape[0]), derive(hessian.seed, index)
        given = hessian.setup.optimizer if self.optimizer is None else self.optimizer
        optimizer = known_optimizer(given)
        last = state.get("plain")
        if k == 1 and directions.is_cramped(hessian):
            last = hessian.shared.get("ends", last)  # another track may have searched since
        hessian.method = f"lanczos: {'warm' if last and 'vectors' in last else 'cold'} start"
        left = hessian.cap - operator.tally.products
        allowed = left // 2 if optimizer is not None and (not state or "scaled" in state) else left
        hint = (lambda: operator.gradient()[None]) if index % _SCOUT_EVERY else None
        found = Search(operator, k, self.rtol, seed, lowest=True, hint=hint).run(
            last, max(min(hessian.remaining, allowed), k + 2), hessian.scratch.get("deflation")
        )
        names = ["sharpness", *(f"eigenvalue/{i}" for i in range(2, k + 1)), "eigenvalue/min"]
        results = dict(zip(names, found.estimates, strict=True)) | _shares(hessian, found)
        directions.publish(hessian, found.carried)
        kept, hessian.capped = {"index": index + 1, "plain": found.carried}, not found.settled
        if optimizer is not None:
            results |= self._stability(hessian, optimizer, state, kept)
        return results, kept

    def _stability(self, turn: Turn, optimizer: Any, state: State, kept: State) -> dict[str, Any]:
        operator = turn.operator
        limits = stability_of(optimizer, operator, self.rtol)
        if limits is None:
            return {}
        results: dict[str, Any] = {"sharpness/threshold": limits.threshold}
        if limits.scale is None:
            return results
        if not isinstance(optimizer, torch.optim.SGD):
            vet_preconditioner(operator)
        if turn.hurried and "scaled" in state and kept["index"] % 2 == 0:  # at every other turn
            kept["scaled"] = state["scaled"]
            return {}
        budget = min(turn.cap - operator.tally.products, max(turn.remaining, _SCALED_ROUGH))
        if budget < 3:
            turn.capped = True
            return {}  # the threshold would be taken for the plain sharpness's
        scaled = Scaled(operator, limits.scale, limits.shift)
        seed = derive(turn.seed, kept["index"], "scaled")
        last = state.get("scaled", {})
        if "vectors" in last:
            last["vectors"] = scaled.confined(last["vectors"])
        scouts = state.get("index", 0) % (2 * _SCOUT_EVERY) == 0
        hint = None if scouts else lambda: scaled.scaled(operator.gradient()[None])
        found = Search(scaled, 1, self.rtol, seed, lowest=False, hint=hint).run(last, budget)
        kept["scaled"], turn.capped = (
            directions.parked(found.carried),
            turn.capped or not found.settled,
        )
        return {**results, "sharpness/preconditioned": limits.widened(found.estimates[0])}


def _shares(turn: Turn, found: Found) -> dict[str, Estimate]:
    """A share is the squared cosine of an angle, which is off by no more than the vector's."""
    if not any(estimate.value for estimate in found.estimates):
        return {}  # a zero Hessian has no top eigenvector
    operator, top = turn.operator, found.carried["vectors"][0]
    like = torch.empty(0, dtype=operator.dtype, device=top.device)
    parts = [part.reshape(-1) for part in operator.parts(top)]
    squares = to_host(operator.total(torch.stack([dots(part, part, like) for part in parts])))
    doubt, results = math.asin(found.tilt) + 64 * torch.finfo(operator.dtype).eps, {}
    for name, places in blocks_of(operator.selection, turn.setup.blocks).items():
        share = min(float(squares[places].sum() / squares.sum()), 1.0)
        angle = math.acos(math.sqrt(share))
        low, high = (math.cos(min(max(angle + d, 0), math.pi / 2)) ** 2 for d in (doubt, -doubt))
        low, high = min(low, share), max(high, share)
        results[f"block/{name}/share"] = Estimate(share, (high - low) / 3.92, low, high)
    return results
