"""The dominant directions that tracks share, and how many of them pay."""

from __future__ import annotations

import numpy as np
import torch

from torch_dynest.devices import Array
from torch_dynest.linalg.deflation import Deflation, refine
from torch_dynest.linalg.eigensearch import CRAMPED_BELOW, Carried, Search
from torch_dynest.seeds import derive
from torch_dynest.tracker import Progress
from torch_dynest.tracks.turn import Turn

TRIAL_RANK, _LARGEST_RANK, _SMALLEST_ROOM = 8, 24, 3
_GUARDS = 2  # directions beyond those that pay, in which the next ones can converge
_ROUGH_RTOL = 0.03
_RETRIAL = 16  # readings after which a deflation that did not pay is tried again


def deflation(turn: Turn, rank: int) -> Deflation | None:
    """This reading's, at the largest rank that a track wants. The first to ask pays for it.

    Where vectors or products are scarce, the two ends of the spectrum serve.
    """
    if found := turn.scratch.get("deflation"):
        return found
    operator, budget = turn.operator, turn.remaining // 2
    seed = derive(operator.objective.seed, "deflation", turn.index)
    if is_cramped(turn) or (turn.hurried and budget < 2 * TRIAL_RANK):
        if rank and not turn.hurried and budget >= 4:
            search = Search(operator, 1, _ROUGH_RTOL, seed, lowest=True)
            publish(turn, search.run(turn.shared.get("ends"), budget).carried)
        ends = turn.shared.get("ends", {})
        if not rank or "vectors" not in ends:
            return None
        return Deflation(ends["vectors"], torch.from_numpy(np.array(ends["values"])))
    room = min(max(operator.spare // 2, _SMALLEST_ROOM), operator.shape[0] // 4)
    rank = min(max([rank, *turn.shared.get("ranks", {}).values()]), room, budget)
    if rank and (found := refine(operator, turn.shared.get("deflation"), rank, budget, seed)):
        turn.scratch["deflation"] = turn.shared["deflation"] = found
    return found


def publish(turn: Turn, ends: Carried) -> None:
    """Leave the ends of the spectrum for other tracks."""
    turn.shared["ends"] = parked(ends)


def parked(carried: Carried) -> Carried:
    """A sketch's vectors wait off the accelerator."""
    if carried["vectors"].dtype == torch.bfloat16:
        carried["vectors"] = carried["vectors"].cpu()
    return carried


def is_cramped(turn: Turn) -> bool:
    """Whether a few vectors outweigh the activations, as they do on a large model."""
    return turn.operator.spare < CRAMPED_BELOW


def want(turn: Turn, name: str, rank: int) -> int:
    """Note the rank that this track will ask for, so that one deflation serves all."""
    turn.shared["ranks"] = {**turn.shared.get("ranks", {}), name: rank}
    return rank


def rank_worth_having(
    used: Deflation | None, powers: list[int], progress: Progress, *, cost: int, spent: int
) -> int:
    """The rank to ask for next time: a direction must save more than the product that it costs.

    Left in, an eigenvalue λ adds 2 λ^(2k) to the variance of one sample of tr(H^k).
    """
    if used is None and cost > 1 and (progress.capped or spent > _RETRIAL * TRIAL_RANK):
        return TRIAL_RANK  # high powers grow dear only through a few large eigenvalues
    belief = progress.belief
    if belief is None or not (belief.variance > 0).any():
        return 0
    if used is None:
        is_time = spent > 4 * TRIAL_RANK and progress.index % _RETRIAL == 1
        return TRIAL_RANK if is_time and not progress.capped else 0
    target: Array = belief.notes.get("target", belief.variance)[: len(powers)]
    values = used.values.numpy()[:, None]
    with np.errstate(all="ignore"):
        samples = np.nanmax(2 * values ** (2 * np.array(powers)) / target, axis=1, initial=0)
    reuse = 1.0 if belief.alpha is None else min(1.0, max(2 * belief.alpha, 0.25))
    paying = int(np.count_nonzero(samples * cost * reuse > 1))
    return min(paying + _GUARDS, _LARGEST_RANK) if paying else 0
