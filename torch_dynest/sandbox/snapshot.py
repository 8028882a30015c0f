"""A model's state at one moment, which can be run without touching the live one.

It refers to the live tensors, and copies none until it is asked to outlast a training step.
"""

from __future__ import annotations

import weakref
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import nn

from torch_dynest.errors import CurvatureError
from torch_dynest.sandbox import internals
from torch_dynest.sandbox.batches import widened
from torch_dynest.sandbox.guards import memory
from torch_dynest.sandbox.guards.objects import BUILT_IN, Surroundings, scratch_of
from torch_dynest.sandbox.guards.search import surroundings
from torch_dynest.sandbox.guards.tensors import TensorGuard
from torch_dynest.sandbox.internals import BUFFERS, PARAMETERS
from torch_dynest.sandbox.isolation import replaced
from torch_dynest.sandbox.rewrites import LARGE

Weights = Sequence[torch.Tensor | None]  # None holds a measured parameter constant


class Outdated(CurvatureError):
    """The loss at a snapshot is no longer what it was, so its Hessian is gone."""


class Slot(NamedTuple):
    """Where a module holds a tensor: in one of its tables, or else as a plain attribute."""

    table: str
    name: str
    place: int

    def home(self, attributes: dict[str, Any]) -> dict[str, Any]:
        return attributes[self.table] if self.table else attributes


@dataclass
class Record:
    """One module's state. `training` is its flag in eval mode and in train mode."""

    module: nn.Module
    attributes: dict[str, Any]
    slots: list[Slot]
    training: list[bool]


class Snapshot:
    """The parameters, buffers and plain attributes of some modules.

    Args:
        roots: The model, and the criterion if that is a module.
        measured: The parameters that derivatives are taken for.
        train: Whether to run in train mode. Submodules that the user keeps in eval mode inside
            a training model stay so.

    Attributes:
        tensors: By place, the measured ones first. Never write to one: see `put` and `own`.
        shared: The places whose memory is still the live model's.
        results: The places of attributes that an earlier pass of the user's had computed.
    """

    def __init__(
        self, roots: Sequence[nn.Module], measured: Sequence[nn.Parameter], *, train: bool
    ) -> None:
        self.train, self.was_training = train, roots[0].training
        self.tensors: list[torch.Tensor] = []
        self.shared: set[int] = set()
        self.results: dict[int, weakref.ref[torch.Tensor]] = {}
        self._measured_count = len(measured)
        self._places: dict[int, int] = {}
        self._live: list[torch.Tensor] = []  # held, so that their ids stay theirs
        self._versions: list[int] = []
        self._parameters = set(map(self._place, measured))
        modules = dict.fromkeys(module for root in roots for module in root.modules())
        self.records = list(map(self._record, modules))
        self._ties = self._find_ties()
        self._surroundings: Surroundings | None = None

    @property
    def weights(self) -> list[torch.Tensor]:
        """The measured parameters' values."""
        return self.tensors[: self._measured_count]

    @property
    def measured(self) -> list[torch.Tensor]:
        """The live parameters that are measured."""
        return self._live[: self._measured_count]

    @property
    def is_outdated(self) -> bool:
        """Whether a tensor that is still the live model's is known to have been written to."""
        live, versions = self._live, self._versions
        return any(internals.version(live[place]) != versions[place] for place in self.shared)

    def structure(self) -> int:
        """Equal while the modules' kinds and modes stay as they are."""
        kinds = tuple((type(record.module), record.training[self.train]) for record in self.records)
        return hash((kinds, len(self.tensors), len(self.results)))

    def keep(self, *, frozen: bool) -> None:
        """Outlast the next training step. Large frozen weights are copied only if `frozen`."""
        for place in sorted(self.shared):
            is_too_late = internals.version(self._live[place]) != self._versions[place]
            if not is_too_late and (frozen or not self.is_large_constant(place)):
                self.put(place, self.tensors[place].clone())

    def train_only(self, modules: Container[nn.Module]) -> None:
        """From now on, run with just these modules in train mode."""
        self.train = True
        for record in self.records:
            record.training[True] = record.module in modules

    @contextmanager
    def train_mode_of(self, modules: Container[nn.Module]) -> Iterator[None]:
        """A block in which train mode differs from eval mode in just these modules."""
        with ExitStack() as stack:
            for record in self.records:
                flags = [record.training[False], record.training[False] or record.module in modules]
                stack.enter_context(replaced(record, training=flags))
            yield

    def put(self, place: int, tensor: torch.Tensor) -> None:
        """Hold `tensor` in place of what the model had."""
        self.tensors[place] = tensor
        self.shared.discard(place)

    def rearrange(self, place: int, tensor: torch.Tensor) -> None:
        """Hold the model's values in another layout. A large constant still counts as shared."""
        self.tensors[place] = tensor
        if not self.is_large_constant(place):
            self.shared.discard(place)

    def own(self, live: torch.Tensor) -> torch.Tensor:
        """The snapshot's copy of one of the model's tensors, which may be written to."""
        place = self._places[id(live)]
        if place in self.shared:
            self.put(place, self.tensors[place].clone())
        return self.tensors[place]

    def is_large_constant(self, place: int) -> bool:
        """Whether it is a large frozen parameter, or a large buffer of packed weights."""
        live = self._live[place]
        is_weight = place in self._parameters or not live.is_floating_point()
        is_frozen = place >= self._measured_count and not live.requires_grad
        return is_weight and is_frozen and (live.numel() >= LARGE or live.is_meta)

    def _place(self, tensor: torch.Tensor) -> int:
        if id(tensor) not in self._places:
            self._places[id(tensor)] = place = len(self.tensors)
            self._live.append(tensor)
            self._versions.append(internals.version(tensor))
            self.tensors.append(memory.alias(tensor))
            self.shared.add(place)
            if tensor.is_inference():  # no graph may save it
                self.put(place, self.tensors[place].clone())
        return self._places[id(tensor)]

    def _record(self, module: nn.Module) -> Record:
        attributes, slots = scratch_of(vars(module)), []
        for table in (PARAMETERS, BUFFERS, ""):
            home = attributes[table] if table else attributes
            for name in home if table else [name for name in home if name not in BUILT_IN]:
                value = home[name]
                if not isinstance(value, torch.Tensor) or _is_view_of_a_parameter(value):
                    continue  # a pass takes such a view anew, of the parameter's stand-in
                if value.is_leaf:
                    place = self._place(value)
                else:  # detaching lets go of the user's graph
                    place = self._place(value.detach())
                    self.results[place] = weakref.ref(value)
                if table == PARAMETERS:
                    self._parameters.add(place)
                slots.append(Slot(table, name, place))
                home[name] = None
        return Record(module, attributes, slots, [False, module.training or not self.was_training])

    def _find_ties(self) -> dict[int, int]:
        """For each trained parameter whose memory is a measured one's, that one's place."""
        count, live = self._measured_count, self._live
        others = [p for p in self._parameters if p >= count and live[p].requires_grad]
        hosts: dict[int, list[int]] = {}
        for place in range(count) if others else ():
            hosts.setdefault(internals.memory_of(live[place]), []).append(place)
        return {
            place: host
            for place in others
            for host in hosts.get(internals.memory_of(live[place]), ())
            if memory.lies_within(live[place], live[host])
        }

    def working_tensors(
        self,
        dtype: torch.dtype | None,
        weights: Weights | None = None,
        device: torch.device | None = None,
    ) -> list[torch.Tensor]:
        """Tensors for one pass, the measured ones first, of which those require grad.

        All but the large constants go to `device`, and become at least as wide as `dtype`.
        """
        working, given = [], weights or ()
        for place, (tensor, live) in enumerate(zip(self.tensors, self._live, strict=True)):
            is_leaf = place < self._measured_count
            if place < len(given):
                weight = given[place]
                tensor, is_leaf = (tensor, False) if weight is None else (weight, is_leaf)
            tensor = memory.alias(tensor)
            if is_leaf or (tensor.numel() < LARGE and not _is_special(live)):
                tensor = tensor if device is None else tensor.to(device)
                wide = tensor.dtype if dtype is None else widened(tensor.dtype, dtype)
                if wide != tensor.dtype or self.is_copied(place):
                    tensor = tensor.to(wide, copy=True)
            working.append(memory.dressed(tensor.requires_grad_(is_leaf), live))
        for place, host in self._ties.items():
            working[place] = memory.same_view(self._live[place], self._live[host], working[host])
        return working

    def is_copied(self, place: int) -> bool:
        """Whether each pass gets its own: copying a small buffer is cheaper than guarding it."""
        is_small = place not in self._parameters and self.tensors[place].numel() < LARGE
        return is_small and not _is_special(self._live[place])

    def substitutes(self, tensors: list[torch.Tensor]) -> dict[int, torch.Tensor]:
        """What stands in for each live tensor, should the loss reach one by another road."""
        return {key: tensors[place] for key, place in self._places.items()}

    def scratch(
        self, tensors: list[torch.Tensor], *, train: bool, settled: bool = False
    ) -> list[tuple[nn.Module, dict[str, Any]]]:
        """Each module's attributes for one pass. With `settled`, spectral norms do not iterate."""
        pairs = []
        for record in self.records:
            attributes = scratch_of(record.attributes)
            for slot in record.slots:
                slot.home(attributes)[slot.name] = tensors[slot.place]
            is_still = settled and internals.iterates(record.module)
            attributes["training"] = record.training[train] and not is_still
            pairs.append((record.module, attributes))
        return pairs

    def surroundings(self, function: Any) -> Surroundings:
        """What else the modules and the loss `function` reach. It is no part of the snapshot."""
        if self._surroundings is None:
            self._surroundings = surroundings(function, [r.module for r in self.records])
        return self._surroundings

    def during_forward(self, guard: TensorGuard) -> AbstractContextManager[None]:
        """A block around the forward pass, entered once the modules hold their scratch."""
        return nullcontext()

    def to_stored(self) -> dict[str, torch.Tensor]:
        """The kept parameters and persistent buffers, by module and name.

        Shared ones are left to the model's own checkpoint. Other tensors may hold examples.
        """
        lasting = {
            slot.place
            for record in self.records
            for slot in record.slots
            if slot.table and slot.name not in record.attributes[internals.UNSAVED_BUFFERS]
        }
        kept = lasting - self.shared
        return {name: self.tensors[place] for name, place in self._named() if place in kept}

    def load(self, stored: Mapping[str, torch.Tensor]) -> bool:
        """Take on stored values. False if a parameter's does not fit."""
        for name, place in self._named():
            if name in stored:
                present = self.tensors[place]
                if place in self._parameters and stored[name].shape != present.shape:
                    return False
                self.put(place, stored[name].to(present.device, copy=True))
        self.keep(frozen=False)
        return True

    def _named(self) -> list[tuple[str, int]]:
        slots = [(i, slot) for i, record in enumerate(self.records) for slot in record.slots]
        return list({place: (f"{i}.{name}", place) for i, (_, name, place) in slots}.values())


def _is_view_of_a_parameter(tensor: torch.Tensor) -> bool:
    return tensor.requires_grad and isinstance(internals.base_of(tensor), nn.Parameter)


def _is_special(live: torch.Tensor) -> bool:
    """Whether a cast might spoil it, as it would packed or offloaded weights."""
    return live.is_meta or not (type(live) in memory.ORDINARY or internals.wraps_others(live))
