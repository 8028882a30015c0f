"""The same first derivatives as PyTorch's, in forms that are better to differentiate again.

Each rule is a hook on a node of the forward pass, so that the forward graph stays as it is.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch

from torch_dynest.curvature.autodiff.tape import Node, operation
from torch_dynest.sandbox import internals

Slopes = Sequence[Any]  # the loss's derivative in each operand of a node; None where not needed
Rule = Callable[[Node, Slopes, torch.Tensor], Slopes]  # also gets that in the node's result


@contextmanager
def restated(nodes: Iterable[Node], rules: Mapping[str, Rule]) -> Iterator[None]:
    """For one backward pass through `nodes` with `create_graph=True`."""
    with ExitStack() as hooks:
        for node in nodes:
            if rule := rules.get(operation(node)):
                hooks.enter_context(node.register_hook(partial(_apply, rule, node)))
        yield


def _apply(rule: Rule, node: Node, slopes: Slopes, given: Slopes) -> Slopes | None:
    if given[0] is None or slopes[0] is None:
        return None
    try:
        return tuple(rule(node, slopes, given[0]))
    except internals.Missing:
        return None


class Stated(torch.autograd.Function):
    """Known `values`, as a function of `inputs` whose vector-Jacobian product is `derivative`."""

    @staticmethod
    def forward(ctx: Any, values: Slopes, derivative: Callable[..., Any], *inputs: Any) -> Any:
        ctx.derivative = derivative
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(None if value is None else value.detach() for value in values)

    @staticmethod
    def backward(ctx: Any, *vectors: Any) -> Any:
        if all(vector is None for vector in vectors):
            return (None,) * len(ctx.needs_input_grad)
        return None, None, *ctx.derivative(*ctx.saved_tensors, *vectors)
