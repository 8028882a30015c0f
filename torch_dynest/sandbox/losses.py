"""Calling a user's loss on a snapshot."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import nn

from torch_dynest.errors import BadLoss
from torch_dynest.sandbox import batches, internals
from torch_dynest.sandbox.enclosure import Enclosure, Vigilance
from torch_dynest.sandbox.guards.counters import Counters
from torch_dynest.sandbox.isolation import replaced
from torch_dynest.sandbox.parameters import Selection, select
from torch_dynest.sandbox.rewrites import Restart, Rewrites
from torch_dynest.sandbox.rewrites.quantised import dequantised_layers
from torch_dynest.sandbox.snapshot import Snapshot, Weights

_OUR_HOOK = -1  # the keys of the user's are not negative


@dataclass(frozen=True)
class Forward:
    """One forward pass: the loss, the measured leaves, and what the model returned.

    Hold on to the object `loss` for as long as its graph is differentiated.
    """

    loss: torch.Tensor
    leaves: list[torch.Tensor]
    outputs: list[Any]
    enclosure: Enclosure

    def gradient(self) -> list[torch.Tensor]:
        """Dense, and with zeros for the leaves that the loss does not use."""
        return self.enclosure.gradient(self.loss)


class Loss:
    """A criterion for (inputs, targets) batches, or a `loss(model, batch)`."""

    def __init__(self, model: nn.Module, function: Callable[..., Any]) -> None:
        if isinstance(function, type) or not callable(function):
            raise TypeError(
                f"loss={function!r}: pass a criterion such as nn.CrossEntropyLoss(), or a "
                "function loss(model, batch) that returns a scalar."
            )
        self.model, self.function = model, function
        self.is_criterion = _is_criterion(function)
        owner = getattr(function, "__self__", function)
        self.modules = [model, owner] if isinstance(owner, nn.Module) else [model]
        self.rewrites, self.vigilance = Rewrites(), Vigilance()
        self._placement, self._counters = batches.Placement(), Counters()

    def select(self, patterns: tuple[str, ...] | None) -> tuple[Selection, list[nn.Parameter]]:
        """The measured parameters: the model's, and then those of a loss that is a module."""
        own = self.function if isinstance(self.function, nn.Module) else None
        if own is not None and any(module is self.model for module in own.modules()):
            own = None  # it wraps the model, and the user has chosen that part of it
        return select(self.model, patterns, own)

    def run(
        self,
        snapshot: Snapshot,
        batch: Any,
        *,
        seed: int,
        dtype: torch.dtype | None,
        weights: Weights | None = None,
        train: bool | None = None,
        settled: bool = False,
        device: torch.device | None = None,
        **rewriting: Any,
    ) -> Forward:
        """Evaluate at the snapshot, or at other measured `weights`. Nothing else changes.

        Without a `dtype` it runs as the user's own call would: nothing is widened or rewritten.
        """
        place, others = device or snapshot.weights[0].device, snapshot.surroundings(self.function)

        def attempt(stay: Collection[int]) -> Forward:
            tensors = snapshot.working_tensors(dtype, weights, device)
            given = batches.copied(batch, place, dtype, stay)
            rewrites: Any = _as_written
            if dtype is None:
                for result in snapshot.results:
                    tensors[result].requires_grad_()
            else:
                rewrites = partial(self.rewrites.applied, {}, dtype, place, **rewriting)
            enclosure = Enclosure(
                snapshot,
                tensors,
                self._counters.among(others),
                inputs=batches.tensors(given),
                seed=seed,
                device=place,
                rewrites=rewrites,
                vigilance=self.vigilance,
                train=snapshot.train if train is None else train,
                settled=settled,
            )
            return self._forward(
                enclosure, partial(snapshot.during_forward, enclosure.guard), given
            )

        def placed() -> Forward:
            try:
                return self._placement.run(attempt, batch, place)
            except Restart:
                return self._placement.run(attempt, batch, place)

        if self.vigilance.is_due:
            return self._counters.watch(placed, lambda forward: forward.loss, others)
        return placed()

    def _forward(self, enclosure: Enclosure, within: Any, batch: Any) -> Forward:
        outputs: list[Any] = []
        with enclosure.entered(within):
            hooks = vars(self.model)[internals.FORWARD_HOOKS]  # a scratch copy
            hooks[_OUR_HOOK] = lambda module, args, output: outputs.append(output)
            value = self._call(batch)
            hooks.pop(_OUR_HOOK, None)
        if not isinstance(value, torch.Tensor) or value.numel() != 1:
            shape = getattr(value, "shape", None)
            what = f"a {type(value).__name__}" if shape is None else f"shape {tuple(shape)}"
            raise BadLoss(
                f"The loss must be a scalar tensor, but it returned {what}. Reduce it with "
                "reduction='mean' or .mean(), and do not call .item()."
            )
        if torch.is_grad_enabled() and value.grad_fn is None and enclosure.leaves:
            raise BadLoss(
                "The loss does not depend on the measured parameters. Compute it from the model "
                "that it is given, without detach() or no_grad(), and check params=."
            )
        loss = value.reshape(()) if value.ndim else value
        enclosure.close(loss)
        return Forward(loss, enclosure.leaves, outputs, enclosure)

    def _call(self, batch: Any) -> Any:
        if not self.is_criterion:
            try:
                return self.function(self.model, batch)
            except (TypeError, AttributeError) as error:
                if type(self.model).__name__ not in str(error):
                    raise
                raise BadLoss(
                    f"The loss was called as loss(model, batch), and failed: {error}. If it takes "
                    "outputs and targets, name its first argument 'outputs'."
                ) from error
        if not isinstance(batch, (tuple, list)) or len(batch) != 2:
            raise BadLoss(
                "A criterion needs (inputs, targets) batches. For any other batch, pass a "
                "function loss(model, batch) that returns a scalar."
            )
        return self.function(self.model(batch[0]), batch[1])


def _as_written() -> AbstractContextManager[Any]:
    """Eagerly, and without cuDNN, whose RNNs would move on the dropout state that they keep."""
    with ExitStack() as stack:
        if internals.compiler_is_loaded():
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.enter_context(replaced(torch.backends.cudnn, enabled=False))
        stack.enter_context(internals.own_parametrization_cache())
        stack.enter_context(dequantised_layers())  # their own kernels would repack the weights
        return stack.pop_all()


_OUTPUT_NAMES = ("input", "out", "pred", "logit", "y_hat", "yhat", "y_pred", "score")


def _is_criterion(function: Any) -> bool:
    """Tell the two forms apart by where the loss comes from, or by its first argument's name."""
    inner = getattr(function, "func", function)  # through functools.partial
    if getattr(inner, "__module__", "") in internals.FUNCTIONAL_MODULES:
        return True
    is_module = isinstance(function, nn.Module)
    try:
        first = next(
            iter(inspect.signature(function.forward if is_module else function).parameters)
        )
    except (TypeError, ValueError, StopIteration):
        return is_module
    return first not in ("model", "module", "net") if is_module else first.startswith(_OUTPUT_NAMES)
