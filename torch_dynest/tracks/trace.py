"""tr(H), in total and by layer."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from torch_dynest.arguments import check_choice, check_count
from torch_dynest.belief import Belief, Policy
from torch_dynest.policies import Adaptive, Certified
from torch_dynest.samplers.resampled_trace import ResampledTraceEstimator
from torch_dynest.samplers.sharded_trace import ShardedTraceEstimator
from torch_dynest.samplers.trace import TraceEstimator, TraceState, plan_trace
from torch_dynest.sandbox.parameters import Selection
from torch_dynest.seeds import derive
from torch_dynest.tracks.common import directions
from torch_dynest.tracks.common.blocks import blocks_of
from torch_dynest.tracks.common.certified_powers import certified_powers
from torch_dynest.tracks.common.following import Followed, follow, resolve_policy
from torch_dynest.tracks.protocol import Cost, Results, State
from torch_dynest.tracks.turn import Setup, Turn

_AUDIT_EVERY = 32  # readings between fresh tests that the examples still do not interact


@dataclass(frozen=True)
class Trace:
    """The Hessian's trace as `trace`, and its parts as `trace/<module>` and `block/<name>/trace`.

    Args:
        rtol, atol: The total's 95% interval is kept within `max(atol, rtol * |trace|)`.
        layers: Whether to report the modules. They cost no products.
        method: 'auto' takes the cheapest way that provably gives the trace, and
            `Reading.methods` says which. 'sliced' never takes the Gauss-Newton way, and
            'hutchinson' always takes plain probes.
        every: Run in the first reading and in each n-th after it.
        policy: A policy, in place of `rtol` and `atol`. `Certified` reports no layers.
    """

    rtol: float = 0.05
    atol: float = 0.0
    layers: bool = True
    method: str = "auto"
    _: KW_ONLY
    every: int = 1
    policy: Policy | None = None

    name: ClassVar[str] = "trace"
    cost: ClassVar[Cost] = Cost(fewest=2, rough=2, full=40, batched=True, share=4.8, gap=64)
    priority: ClassVar[int] = 0
    resamples: ClassVar[bool] = True
    forgetful: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_choice("method", self.method, "auto", "sliced", "hutchinson")
        check_count("every", self.every)
        resolve_policy(self.policy, self.rtol, self.atol)

    @property
    def identity(self) -> str:
        return type(resolve_policy(self.policy, self.rtol, self.atol)).__name__

    def check(self, setup: Setup) -> None:
        if isinstance(self.policy, Certified) and setup.population is not None:
            raise ValueError(
                "Certified's guarantee does not extend to batches drawn by resample=True. Leave "
                "out one of the two; batches= keeps more of the loader's data."
            )

    def sensitivity(self, key: str, results: Results) -> float:
        """Where signs cancel, a sample's spread and the total say more of a part's terms."""
        own, total = abs(results[key].value), abs(results["trace"].value)
        return math.sqrt(own * max(own, total)) + results[key].stderr

    def measure(self, hessian: Turn, state: State) -> tuple[Results, State]:
        operator, policy = hessian.operator, resolve_policy(self.policy, self.rtol, self.atol)
        if isinstance(policy, Certified):
            return certified_powers({"trace": 1}, policy, hessian, state)
        blocks = blocks_of(operator.selection, hessian.setup.blocks)
        places, population = list(blocks.values()), hessian.setup.population
        state, before = _for_blocks(state, operator.selection, places), state.get("operator")
        before = before if state else None
        if operator.sharded:
            estimator: Any = ShardedTraceEstimator(places)
            followed = follow(estimator, policy, hessian, state, operator, before)
            hessian.method = "hutchinson"
        elif population is not None:
            hessian.method = f"resampled, {self._plan(hessian, state).description}"
            estimator = ResampledTraceEstimator(operator, population, self.method, places)
            hessian.limit = min(hessian.cap, hessian.limit + max(0, 8 - hessian.remaining))
            followed = follow(estimator, policy, hessian, state, operator, before)
        else:
            followed = self._on_kept_batches(TraceEstimator(places), policy, hessian, state)
        hessian.alpha = followed.alpha
        layers = [f"trace/{layer}" for layer in operator.selection.layers]
        keys = ["trace", *layers, *(f"block/{name}/trace" for name in blocks)]
        results = dict(zip(keys, followed.result, strict=True))
        for key in () if self.layers else layers:
            del results[key]
        return results, {**followed.state, "blocks": places}

    def _on_kept_batches(
        self, estimator: TraceEstimator, policy: Policy, turn: Turn, state: State
    ) -> Followed:
        operator, current = turn.operator, self._plan(turn, state)
        # Whole products for the subspace would make the ranks' traffic grow with the model.
        alone = len(operator.micro_batches) == operator.group.size == 1
        deflates = alone and current.all_plain and self.method == "auto"
        deflates &= isinstance(policy, Adaptive) and not directions.is_cramped(turn)
        if deflates and turn.remaining >= 2 * directions.TRIAL_RANK:
            current = replace(current, deflation=directions.deflation(turn, state.get("rank", 0)))
        previous, before = None, state.get("operator")
        if before is not None and not operator.group.any(state["key"] != current.key):
            previous = replace(current, operator=before, deflation=state["deflation"])
        followed = follow(estimator, policy, turn, state, current, previous)
        used, turn.method = current.deflation, current.description
        if used:
            turn.method += f"; {len(used.values)} directions deflated"
        rank = deflates * directions.rank_worth_having(
            used, [1], followed.progress, cost=1, spent=followed.queries
        )
        followed.state.update(
            key=current.key,
            deflation=used if followed.state["operator"] else None,
            rank=directions.want(turn, self.name, rank),
        )
        return followed

    def _plan(self, turn: Turn, state: State) -> TraceState:
        """Where time is short, proofs come on top of the samples: they are rare, and pay well."""
        index, tally = state["progress"].index if state else 0, turn.operator.tally
        audit = derive(turn.seed, index) if index % _AUDIT_EVERY == _AUDIT_EVERY - 1 else None
        fewest = self.cost.fewest
        budget = turn.cap - tally.products - fewest
        planned = plan_trace(turn.operator, method=self.method, budget=budget, audit=audit)
        turn.limit = max(turn.limit, tally.products + fewest)
        return planned


def _for_blocks(state: State, selection: Selection, blocks: list[list[int]]) -> State:
    """A state of other blocks starts anew, unless it has none and these are sums of layers."""
    if not state or state.get("blocks") == blocks:
        return state
    belief, layer_of = state["progress"].belief, np.array(selection.layer_of)
    sums = np.zeros((len(blocks), 1 + len(selection.layers)))
    for row, places in zip(sums, blocks, strict=True):
        row[1 + layer_of[places]] = 1
        if state.get("blocks") or np.isin(layer_of, layer_of[places]).sum() != len(places):
            return {}

    def variances(own: np.ndarray) -> np.ndarray:  # a bound, whatever the layers' correlation
        return np.append(own, (sums @ np.sqrt(own)) ** 2)

    def dofs(own: np.ndarray) -> np.ndarray:
        return np.append(own, np.full(len(blocks), own.min()))

    notes = dict(belief.notes)
    if notes:
        notes.update(spread=variances(notes["spread"]), spread_dof=dofs(notes["spread_dof"]))
    value = np.append(belief.value, sums @ belief.value)
    wider = Belief(value, variances(belief.variance), dofs(belief.dof), belief.alpha, notes)
    return {**state, "progress": replace(state["progress"], belief=wider)}
