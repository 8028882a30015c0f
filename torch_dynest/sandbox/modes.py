"""Train and eval mode for models that override `train`, which may do more than set flags.

An adapter may fold itself into its base weight in eval mode, where it would get no gradient. So
the state is that of `train()`, followed by `eval()` unless that computes with a measured parameter.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterable
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from torch_dynest.sandbox import internals
from torch_dynest.sandbox.enclosure import Enclosure, Vigilance
from torch_dynest.sandbox.guards import memory
from torch_dynest.sandbox.guards.tensors import reads_no_values
from torch_dynest.sandbox.guards.writes import tensors_in
from torch_dynest.sandbox.snapshot import Snapshot

# Where methods are defined that set the flags, and at most choose among equivalent kernels.
_FLAGS_ONLY = (nn.Module.__module__, "transformers.modeling_utils")


def has_running_statistics(module: nn.Module) -> bool:
    buffers = module.named_buffers(recurse=False)
    return any(name.startswith(("running_", "moving_")) for name, _ in buffers)


def follow_overrides(snapshot: Snapshot, roots: list[nn.Module], function: Any) -> None:
    """Bring the snapshot into its mode by the model's own methods. The live one is left alone."""
    methods = [m for record in snapshot.records for m in (record.module.train, record.module.eval)]
    overrides = [m for m in methods if getattr(m, "__module__", "") not in _FLAGS_ONLY]
    if not overrides or not all(map(_takes_a_mode, overrides)):
        return
    if not snapshot.was_training:
        _switch(snapshot, roots, function, train=True)
    if not snapshot.train:
        _switch(snapshot, roots, function, train=False)


def _takes_a_mode(method: Any) -> bool:
    """Some models give the names `train` and `eval` to their training and validation loops."""
    if not callable(method):
        return False
    parameters = [p for p in inspect.signature(method).parameters.values() if p.name != "self"]
    if not parameters:  # a true `eval` hands on to the inherited one, or to `train`
        names = getattr(getattr(method, "__code__", None), "co_names", ())
        return getattr(method, "__name__", "") == "eval" and bool({"super", "train"} & set(names))
    return all(
        each.name == "mode"
        or isinstance(each.default, bool)
        or each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        for each in parameters
    )


def _switch(snapshot: Snapshot, roots: list[nn.Module], function: Any, *, train: bool) -> None:
    tensors, vigilance = snapshot.working_tensors(None), Vigilance()
    vigilance.is_due = False
    before = list(map(internals.memory_of, tensors))
    enclosure = Enclosure(
        snapshot,
        tensors,
        snapshot.surroundings(function),
        seed=0,
        device=tensors[0].device,
        vigilance=vigilance,
        train=True,
    )
    if train:
        for record, (_, attributes) in zip(snapshot.records, enclosure.attributes, strict=True):
            attributes["training"] = record.attributes["training"]
    try:
        with enclosure.entered(), _Tripwire([] if train else enclosure.leaves):
            for root in roots:
                root.train() if train else root.eval()
    except (_Folds, NotImplementedError):  # an exported model has no modes
        return
    for record, (_, attributes) in zip(snapshot.records, enclosure.attributes, strict=True):
        held = {slot: slot.home(attributes).get(slot.name) for slot in record.slots}
        record.attributes, record.training[train] = attributes, attributes["training"]
        record.slots = [slot for slot, value in held.items() if isinstance(value, torch.Tensor)]
        for slot in record.slots:
            value: Any = held[slot]
            if internals.memory_of(value) != before[slot.place] or snapshot.is_copied(slot.place):
                snapshot.put(slot.place, memory.alias(value))
            slot.home(attributes)[slot.name] = None


class _Folds(BaseException):
    """Stops `eval` before it copies a weight. No handler of the user's may catch it."""


class _Tripwire(TorchFunctionMode):
    def __init__(self, leaves: Iterable[torch.Tensor]) -> None:
        super().__init__()
        self.leaves = set(map(id, leaves))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_setting = getattr(func, "__name__", "") in ("__set__", "requires_grad_", "__hash__")
        computes = not is_setting and not reads_no_values(func)
        if computes and any(id(tensor) in self.leaves for tensor in tensors_in(args)):
            raise _Folds
        return func(*args, **(kwargs or {}))
