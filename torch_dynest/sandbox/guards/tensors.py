"""Copy on write: a pass reads the user's tensors in place, and never writes to one.

No operation is given a tensor that is older than the pass. It gets a stand-in: the same memory,
with a version counter, a gradient and hooks of its own. Before a write, that memory is copied,
and the stand-ins and their views are pointed at the copy.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any

import torch
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from torch_dynest.errors import CurvatureError
from torch_dynest.sandbox import internals
from torch_dynest.sandbox.guards import memory
from torch_dynest.sandbox.guards.writes import tensors_in, written
from torch_dynest.sandbox.internals import memory_of
from torch_dynest.sandbox.rewrites import higher_order

Handler = Callable[..., Any]  # takes the function, and then its arguments

_VIEWING_PROPERTIES = {"data", "T", "mT", "H", "mH", "real", "imag"}
_QUESTIONS = {"size", "dim", "numel", "stride", "is_contiguous", "is_floating_point", "__len__"}
_REPOINTING = {torch.Tensor.data.__set__, torch.Tensor.set_}  # type: ignore[attr-defined]
_DETACHING = (torch.Tensor.data.__get__, torch.Tensor.detach)  # type: ignore[attr-defined]


@lru_cache(maxsize=4096)
def reads_no_values(function: Any) -> bool:
    """Whether it only asks for a shape, a dtype or the like."""
    name = getattr(function, "__name__", "")
    if name == "__get__":
        return getattr(function.__self__, "__name__", "") not in _VIEWING_PROPERTIES
    return name in _QUESTIONS


class TensorGuard(TorchFunctionMode):
    """One pass's view of memory. It may be entered again, for the backward pass.

    Args:
        substitutes: What stands in for each of the model's tensors, by its id.
        borrowed: The pass's own tensors whose memory is not its own.
        private: Tensors that it may write to.

    Attributes:
        met: Each older tensor that the pass reached by itself, with its version at that time.
        handlers: What is called in place of some functions.
    """

    def __init__(
        self,
        substitutes: Mapping[int, torch.Tensor],
        borrowed: Iterable[torch.Tensor],
        private: Iterable[torch.Tensor],
    ) -> None:
        super().__init__()
        self.stand_ins = dict(substitutes)
        self.met: list[tuple[torch.Tensor, int]] = []
        self.handlers: Mapping[Any, Handler] = {}
        self.first_node = internals.next_node_number()
        self.fresh = set(map(memory_of, private))
        self.copies: dict[int, torch.Tensor] = {}  # of older memory
        self._borrowers: dict[int, list[torch.Tensor]] = {}  # by memory
        self._lenders: dict[int, int] = {}  # the memory of each borrower, by its id
        for tensor in borrowed:
            self._borrow(tensor, memory_of(tensor))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if reads_no_values(func) and args:
            return func(self.stand_ins.get(id(args[0]), args[0]), *args[1:], **(kwargs or {}))
        if func is torch.Tensor.__hash__:  # a tensor may be a dictionary's key
            return func(*args, **(kwargs or {}))
        handler = self.handlers.get(func)
        if isinstance(func, internals.HIGHER_ORDER):
            if formula := higher_order.FORMULAS.get(func.__name__):
                with self:  # its functions are the user's
                    return formula(*args, **(kwargs or {}))
            handler = higher_order.run_or_refuse
        given, args = args, [self._shown(value) for value in args]
        kwargs = {name: self._shown(value) for name, value in kwargs.items()} if kwargs else {}
        for tensor in written(func, args, kwargs):
            if id(tensor) in self._lenders:
                self.copy(self._lenders[id(tensor)], tensor)
        result = handler(func, *args, **kwargs) if handler else func(*args, **kwargs)
        if func in _REPOINTING:
            self._forget(args[0])
            self._note(args[0], func, args)
        elif args and result is args[0]:
            # As in `total += x`, the caller may bind the result to the name of the older tensor.
            return result if func is torch.Tensor.requires_grad_ else given[0]
        for tensor in (result,) if type(result) is torch.Tensor else tensors_in(result):
            self._note(tensor, func, args)
        return result

    def owns(self, tensor: torch.Tensor) -> bool:
        """Whether this object was made by the pass or for it."""
        return id(tensor) in self._lenders or memory_of(tensor) in self.fresh

    def has_made(self, node: Any) -> bool:
        """Whether this pass made the node. On another thread, only its leaves tell."""
        if internals.node_number(node) >= self.first_node:
            return True
        leaves = (getattr(each, "variable", None) for each in nodes_behind([node]))
        return any(leaf is not None and self.owns(leaf) for leaf in leaves)

    def lends(self, place: int) -> bool:
        """Whether this memory is known to be older than the pass."""
        return place in self._borrowers

    def copy(self, lender: int, tensor: torch.Tensor) -> None:
        """Move all that borrow some memory, of which `tensor` shows a part, to a copy of it."""
        if lender in self.copies:
            return
        if internals.is_tracing():
            raise CurvatureError("The loss writes to a weight, or to a tensor outside the model.")
        borrowers = self._borrowers.pop(lender, [])
        with internals.without_function_modes(), torch.no_grad():
            self.copies[lender] = copy = memory.copy_of_memory([*borrowers, tensor][0])
            self.fresh.add(memory_of(copy))
            for borrower in borrowers:
                self._lenders.pop(id(borrower), None)
                self._move(borrower, copy)

    def _move(self, tensor: torch.Tensor, copy: torch.Tensor) -> None:
        memory.move(tensor, copy)
        self.fresh.add(memory_of(tensor))

    def _shown(self, value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            if id(value) in self.stand_ins:
                return self.stand_ins[id(value)]
            if self.owns(value):
                return value
            with internals.without_function_modes():
                return self._meet(value)
        if type(value) in (list, tuple):
            return type(value)(map(self._shown, value))
        return value

    def _meet(self, tensor: torch.Tensor) -> torch.Tensor:
        """A tensor that no call has returned: an older one, or one that was made unseen."""
        if torch.nn.parameter.is_lazy(tensor):
            raise CurvatureError(
                "The loss uses a lazy layer that has not run yet. Call the loss once first."
            )
        if memory_of(tensor) == id(tensor) and tensor.layout == torch.strided:
            return tensor  # vmap's or grad's wrapper, which has no storage
        node, base = tensor.grad_fn, internals.base_of(tensor)
        if node is None:  # a constant view follows its base's stand-in too, if that has one
            is_view = id(base) in self.stand_ins and memory.is_plain_view(tensor, base)
        else:
            is_view = not isinstance(node, BackwardCFunction)
        if base is not None and is_view and (shown := self._shown(base)) is not base:
            stand_in = memory.same_view(tensor, base, shown if node else shown.detach())
            self._note(stand_in, None, [shown])
        elif node is not None and internals.in_backward():
            return tensor  # a device's thread numbers its nodes anew, so their age is not known
        elif node is not None and self.has_made(node):
            self._borrow(tensor, memory_of(tensor))
            return tensor
        else:
            stand_in = memory.dressed(memory.alias(tensor), tensor)
            stand_in.requires_grad = tensor.requires_grad  # torch.func forbids the method
            self._borrow(stand_in, memory_of(tensor))
        self.met.append((tensor, internals.version(tensor)))
        self.stand_ins[id(tensor)] = stand_in
        return stand_in

    def _note(self, result: torch.Tensor, function: Any, args: list[Any]) -> None:
        if id(result) in self._lenders:
            return
        place = memory_of(result)
        if args and internals.wraps_others(result) and id(args[0]) in self._lenders:
            with internals.without_function_modes():  # each wrapper has a storage of its own
                bases = args[0], internals.base_of(args[0])
                base = internals.base_of(result)
                is_alias = function in _DETACHING and result.dtype == args[0].dtype
            if is_alias or (base is not None and any(base is other for other in bases)):
                place = self._lenders[id(args[0])]
        if self.lends(place):
            self._borrow(result, place)
        else:
            self.fresh.add(place)

    def _borrow(self, tensor: torch.Tensor, lender: int) -> None:
        if lender in self.copies:
            self._move(tensor, self.copies[lender])
        else:
            self._lenders[id(tensor)] = lender
            self._borrowers.setdefault(lender, []).append(tensor)

    def _forget(self, tensor: torch.Tensor) -> None:
        if (lender := self._lenders.pop(id(tensor), None)) is not None:
            self._borrowers[lender] = [t for t in self._borrowers[lender] if t is not tensor]


class KernelGuard(internals.EagerDispatchMode):
    """Extends a guard to operations that Python does not see, such as TorchScript's. It is slow.

    Attributes:
        was_needed: Whether it has stopped a write that the guard had missed.
    """

    def __init__(self, guard: TensorGuard) -> None:
        super().__init__()
        self.guard, self.was_needed = guard, False
        self._versions: list[tuple[torch.Tensor, int]] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        guard, kwargs, reshapes = self.guard, kwargs or {}, torch.Tag.inplace_view in func.tags
        with internals.without_function_modes():
            for tensor in () if reshapes else written(func, args, kwargs):
                if memory_of(tensor) not in guard.fresh and not memory.is_opaque(tensor):
                    self.was_needed = True
                    if not guard.owns(tensor):
                        self._versions.append((tensor, internals.version(tensor)))
                    guard.copy(memory_of(tensor), tensor)
            if self.was_needed and not reshapes:
                args, kwargs = internals.map_tensors(self._shown, (args, kwargs))
            result = func(*args, **kwargs)
            places = set(map(memory_of, tensors_in(result)))
            if func.overloadpacket is not torch.ops.aten.lift_fresh:  # what torch.tensor has made
                places -= set(map(memory_of, tensors_in([args, list(kwargs.values())])))
            guard.fresh.update(p for p in places if not guard.lends(p))
        return result

    def _shown(self, tensor: torch.Tensor) -> torch.Tensor:
        copy = self.guard.copies.get(memory_of(tensor))
        return tensor if copy is None else memory.window(tensor, copy)

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        while self._versions:  # a graph of the user's may have saved the tensor
            internals.set_version(*self._versions.pop())


def nodes_behind(roots: Iterable[Any]) -> list[Any]:
    nodes = list({node: None for node in roots if node is not None})
    seen = {None, *nodes}
    for node in nodes:  # it grows
        for child, _ in node.next_functions:
            if child not in seen:
                seen.add(child)
                nodes.append(child)
    return nodes
