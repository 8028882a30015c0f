"""All the guards around one pass, which come up again wherever its backward runs the user's code.

That is in custom functions and in tensor hooks. A graph with neither pays nothing.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.autograd.function import BackwardCFunction

from torch_dynest.errors import CurvatureError
from torch_dynest.sandbox import internals
from torch_dynest.sandbox.guards.checkpoints import without_checkpoints
from torch_dynest.sandbox.guards.objects import Scratch, Surroundings
from torch_dynest.sandbox.guards.tensors import KernelGuard, TensorGuard, nodes_behind
from torch_dynest.sandbox.guards.writes import tensors_in
from torch_dynest.sandbox.isolation import deferred_interrupt, private_randomness, replaced
from torch_dynest.sandbox.snapshot import Snapshot

Block = Callable[[], AbstractContextManager[Any]]

ACCUMULATES = (
    "A custom backward adds to the parameters' .grad by itself, as a reversible block does, so "
    "autograd cannot differentiate it. Pass backend='finite_difference', or leave those "
    "parameters out with params=."
)


class Vigilance:
    """What slow, thorough passes have found out about a loss, for the quick ones.

    Attributes:
        is_due: Whether the next pass is a thorough one.
        hides_writes: Whether it writes where Python does not see it, so that all must be.
        strays: Modules that it calls, and that no search had found.
    """

    def __init__(self) -> None:
        self.is_due, self.hides_writes = True, False
        self.strays: weakref.WeakValueDictionary[int, nn.Module] = weakref.WeakValueDictionary()


class Enclosure:
    """Shows the modules with `tensors` in them, and keeps whatever is written meanwhile.

    Args:
        others: Further holders of state, as `Snapshot.surroundings` finds them.
        rewrites: Makes the block that is entered just outside the guard on tensors.

    Attributes:
        accumulates: Whether a backward pass has added to a measured leaf's `.grad`.
        other_leaves: The graph's leaves that are not measured, by their ids.
        is_bound: Whether backward passes come back here.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        tensors: list[torch.Tensor],
        others: Surroundings,
        *,
        inputs: Iterable[torch.Tensor] = (),
        seed: int,
        device: torch.device,
        rewrites: Block = ExitStack,
        vigilance: Vigilance,
        **mode: bool,
    ) -> None:
        self.tensors, self.measured = tensors, snapshot.measured
        self.leaves = [t for t in tensors[: len(self.measured)] if t.requires_grad]
        self.attributes = snapshot.scratch(tensors, **mode)
        self._scratch = Scratch(self.attributes, others)
        copied = list(map(snapshot.is_copied, range(len(tensors))))
        self.guard = TensorGuard(
            snapshot.substitutes(tensors),
            [tensor for tensor, is_copy in zip(tensors, copied, strict=True) if not is_copy],
            [*inputs, *(t for t, is_copy in zip(tensors, copied, strict=True) if is_copy)],
        )
        self._self = own = weakref.ref(self)  # a graph holds it weakly, or neither could be freed
        self.guard.handlers = {f: partial(_with, own, method) for f, method in _HANDLERS.items()}
        self._randomness = partial(private_randomness, seed, device)
        self._rewrites, self._vigilance = rewrites, vigilance
        self._is_thorough = vigilance.is_due
        self._is_entered = self._collects = self._has_called_backward = False
        self._older_nodes: set[Any] = set()  # of a graph of the user's
        self.other_leaves: dict[int, torch.Tensor] = {}
        self.accumulates = self.is_bound = False

    @contextmanager
    def entered(self, within: Block = ExitStack) -> Iterator[None]:
        with ExitStack() as stack:
            if not self._is_entered:  # else the loss is taking a gradient of its own
                stack.enter_context(deferred_interrupt())
                stack.enter_context(self._randomness())
                stack.enter_context(self._scratch.installed(self.guard.stand_ins))
                stack.enter_context(replaced(self, _is_entered=True))
                stack.enter_context(within())
                stack.enter_context(without_checkpoints())
                stack.enter_context(internals.own_flex_warnings())
                for module in list(self._vigilance.strays.values()):
                    self._scratch.adopt(module)
                if self._is_thorough or self._vigilance.hides_writes:
                    stack.enter_context(self._thoroughly())
            stack.enter_context(self._rewrites())
            stack.enter_context(self.guard)
            yield

    @contextmanager
    def _thoroughly(self) -> Iterator[None]:
        vigilance, thread, plain_call = self._vigilance, threading.get_ident(), nn.Module.__call__

        def call(module: nn.Module, *args: Any, **kwargs: Any) -> Any:
            if threading.get_ident() == thread and self._scratch.adopt(module):
                vigilance.strays[id(module)] = module
            return plain_call(module, *args, **kwargs)

        kernels = KernelGuard(self.guard)
        try:
            with replaced(nn.Module, __call__=call), kernels:
                yield
        finally:
            vigilance.hides_writes |= kernels.was_needed

    def close(self, loss: torch.Tensor) -> None:
        """End the forward pass. The enclosure lasts as long as the object `loss`."""
        self._vigilance.is_due = self._is_thorough = False
        self._bind([loss])
        self._collect()  # what the forward pass left there is no part of the loss's gradient
        if self.is_bound:
            vars(loss)["torch_dynest_enclosure"] = self

    def gradient(
        self, loss: torch.Tensor, *, retain: bool = False, thorough: bool = False
    ) -> list[torch.Tensor]:
        """Dense, and with what custom backward passes add to `.grad`."""
        # Asking for the other leaves too makes the engine run every custom backward.
        others = list(self.other_leaves.values()) if self.is_bound else []
        with replaced(self, _collects=True, _is_thorough=thorough):
            found = torch.autograd.grad(
                loss, self.leaves + others, retain_graph=retain, materialize_grads=True
            )
        # In PyTorch 2.8 the zeros of unused leaves require grad.
        slopes = [slope.detach().to_dense() for slope in found[: len(self.leaves)]]
        for place, added in self._collect().items():
            slopes[place], self.accumulates = slopes[place] + added, True
        return slopes

    def _collect(self) -> dict[int, torch.Tensor]:
        leaves = self.leaves if self._has_called_backward else []
        found = {place: leaf.grad for place, leaf in enumerate(leaves) if leaf.grad is not None}
        for place in found:
            leaves[place].grad = None
        return found

    def _bind(self, roots: Any) -> list[torch.Tensor]:
        """Make the user's custom nodes behind `roots` come back here. Returns our leaves there."""
        guard, leaves = self.guard, []
        with internals.without_function_modes():
            nodes = nodes_behind(root.grad_fn for root in tensors_in(roots))
        for node in nodes:
            if isinstance(node, BackwardCFunction):
                is_ours = internals.function_of(node).__module__.startswith("torch_dynest.")
                # Each thread numbers its own nodes, so only a forward pass can tell their age.
                if not internals.in_backward() and not guard.has_made(node):
                    self._older_nodes.add(node)
                if node not in self._older_nodes and not is_ours and "apply" not in vars(node):
                    internals.divert_backward(node, partial(_with, self._self, Enclosure._resume))
                    self.is_bound = True
            elif (leaf := getattr(node, "variable", None)) is None:
                continue
            elif guard.owns(leaf):
                leaves.append(leaf)
            elif any(leaf is parameter for parameter in self.measured):
                raise CurvatureError(
                    "The loss hands a parameter to an autograd.Function or to TorchScript through "
                    "a reference that it took earlier, so its gradient would be missed. Read it "
                    "from the model inside the loss, as in model.layer.weight."
                )
        own = set(map(id, self.leaves))
        self.other_leaves.update({id(leaf): leaf for leaf in leaves if id(leaf) not in own})
        return leaves

    def _resume(self, backward: Callable[..., Any], *gradients: Any) -> Any:
        """Run the user's part of a backward pass."""
        is_inner, guard = self._is_entered, self.guard
        guard.fresh.update(map(internals.memory_of, tensors_in(gradients)))
        with self.entered():
            result = backward(*gradients)
        if torch.is_grad_enabled():
            with replaced(self, other_leaves={}):
                self._bind(result)
        if not is_inner and not self._collects and self._collect():
            raise CurvatureError(ACCUMULATES)
        return result

    def _differentiate(self, function: Any, outputs: Any, *args: Any, **kwargs: Any) -> Any:
        with replaced(self, other_leaves={}):
            self._bind(outputs)
        return function(outputs, *args, **kwargs)

    def _backward(self, function: Any, roots: Any, *args: Any, **kwargs: Any) -> Any:
        """It may add to the gradients of this pass's leaves only."""
        self._has_called_backward = True
        with replaced(self, other_leaves={}):
            leaves = self._bind(roots)
        if leaves and not kwargs.get("inputs"):
            kwargs["inputs"] = leaves + [r for r in tensors_in(roots) if r.is_leaf]
        return function(roots, *args, **kwargs) if kwargs.get("inputs") else None

    def _set_grad(self, function: Any, *args: Any) -> Any:
        self._has_called_backward = True
        return function(*args)

    def _register_hook(self, function: Any, tensor: torch.Tensor, hook: Any) -> Any:
        self.is_bound = True
        return function(tensor, partial(_with, self._self, Enclosure._resume, hook))


_HANDLERS: dict[Any, Callable[..., Any]] = {
    torch.autograd.grad: Enclosure._differentiate,
    torch.autograd.backward: Enclosure._backward,
    torch.Tensor.backward: Enclosure._backward,
    torch.Tensor.grad.__set__: Enclosure._set_grad,  # type: ignore[union-attr]
    torch.Tensor.register_hook: Enclosure._register_hook,
}


def _with(enclosure: weakref.ref[Enclosure], method: Any, /, *args: Any, **kwargs: Any) -> Any:
    if (alive := enclosure()) is None:
        raise CurvatureError("A graph was differentiated after its loss had been let go of.")
    return method(alive, *args, **kwargs)
