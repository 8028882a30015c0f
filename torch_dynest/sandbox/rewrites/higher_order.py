"""Operators that take functions, such as `torch.cond` and FlexAttention, written out.

PyTorch runs them only through its compiler, out of the guards' sight, and to first order.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_dynest.errors import CurvatureError
from torch_dynest.sandbox import internals

Function = Callable[..., Any]


def run_or_refuse(operator: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Of the operators without a formula, PyTorch runs only some under the guards."""
    try:
        return operator(*args, **kwargs)
    except NotImplementedError as error:
        if "no rule registered" not in str(error):
            raise
        raise CurvatureError(
            f"The loss uses PyTorch's operator {operator.__name__}, which runs only through the "
            "compiler and has no second derivative. Give the monitor a loss that does that part "
            "with plain operations."
        ) from error


def _cond(test: Tensor, if_true: Function, if_false: Function, operands: Sequence[Any]) -> Any:
    return (if_true if test else if_false)(*operands)


def _while_loop(test: Function, body: Function, carried: Any, constants: Sequence[Any]) -> Any:
    while test(*carried, *constants):
        carried = body(*carried, *constants)
    return tuple(carried)


def _flex_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    score_mod: Function,
    block_mask: Any,
    scale: float,
    options: dict[str, Any],
    score_inputs: Sequence[Any] = (),
    mask_inputs: Sequence[Any] = (),
) -> tuple[Tensor, ...]:
    key, value = (t.repeat_interleave(query.shape[1] // t.shape[1], 1) for t in (key, value))
    scores = query @ key.mT * scale
    places = [torch.arange(size, device=scores.device) for size in scores.shape]
    partial, full, sizes, mask_mod = internals.flex_mask(block_mask)
    with _IndexingByPlace():
        scores = _at_each_place(lambda *at: score_mod(*at, *score_inputs), 1)(scores, *places)
        seen = _at_each_place(lambda *at: mask_mod(*at, *mask_inputs), 0)(*places)
    seen = seen & _within(partial, sizes, *places[2:])
    if full[0] is not None:
        seen = seen | _within(full, sizes, *places[2:])
    seen = seen & (scores != -math.inf)
    is_blind = ~seen.any(-1, keepdim=True)  # such a query gets zeros
    scores = scores.masked_fill(~seen, -math.inf).masked_fill(is_blind, 0)
    statistics = torch.stack([scores.logsumexp(-1), scores.amax(-1)])
    statistics = statistics / (1 if options.get("BACKEND") == "FLASH" else math.log(2))
    output = scores.softmax(-1).masked_fill(is_blind, 0) @ value
    return internals.flex_results(output, *statistics.masked_fill(is_blind[..., 0], -math.inf))


def _at_each_place(function: Function, tensors: int) -> Function:
    """It takes that many tensors' entries, and then their example, head, query and key."""
    for axis in reversed(range(4)):
        places = [0 if other == axis else None for other in range(4)]
        function = torch.vmap(function, (*[0] * tensors, *places))
    return function


def _within(lists: Sequence[Tensor], sizes: Sequence[int], queries: Tensor, keys: Tensor) -> Tensor:
    """Which pairs lie in the first `counts` of the `blocks` that each row of blocks lists."""
    (counts, blocks), columns = lists, math.ceil(len(keys) / sizes[1])
    is_listed = torch.arange(blocks.shape[-1], device=blocks.device) < counts[..., None]
    blocks = blocks.long().masked_fill(~is_listed, columns).clamp(max=columns)
    table = is_listed.new_zeros(*counts.shape, columns + 1).scatter(-1, blocks, True)
    return table[..., queries // sizes[0], :][..., keys // sizes[1]]


class _IndexingByPlace(TorchFunctionMode):
    """`table[i]` would ask `i` for its number, and under `vmap` it stands for many."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__getitem__:
            indices = args[1] if type(args[1]) is tuple else args[1:]
            if {getattr(i, "ndim", None) for i in indices if type(i) is not int} == {0}:
                return args[0][tuple(i if isinstance(i, int) else i[None] for i in indices)][0]
        return func(*args, **(kwargs or {}))


FORMULAS: dict[str, Function] = {
    "cond": _cond,
    "while_loop": _while_loop,
    "flex_attention": _flex_attention,
}
