"""Intercepts each operation of a forward pass, and picks its formula and its precision."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_dynest.sandbox import internals
from torch_dynest.sandbox.rewrites import frozen
from torch_dynest.sandbox.rewrites.casts import Casts, mark_as_copy, origin
from torch_dynest.sandbox.rewrites.differenced import DIFFERENCED, vision_operations
from torch_dynest.sandbox.rewrites.formulas import FORMULAS
from torch_dynest.sandbox.rewrites.norm_layers import WRITTEN_OUT
from torch_dynest.sandbox.rewrites.quantised import dequantised_layers, quantised_linear
from torch_dynest.sandbox.rewrites.squares import SQUARES

Options = dict[str, Any]

DERIVATIVES = (torch.autograd.grad, torch.autograd.backward, Tensor.backward, internals.MAKE_DUAL)


class Restart(BaseException):
    """The pass must be run again, with other formulas. No handler of the user's may stop this."""


class Rewrites:
    """The formulas for one loss.

    Attributes:
        differentiates: Whether the loss has been seen to take a derivative of its own.
    """

    def __init__(self) -> None:
        self.differentiates = False
        self.formulas = FORMULAS | SQUARES | DIFFERENCED | vision_operations()

    @contextmanager
    def applied(
        self,
        substitutes: dict[int, Tensor],
        dtype: torch.dtype,
        device: torch.device,
        *,
        narrow: bool = False,
        moved: bool = False,
        within: AbstractContextManager[Any] | None = None,
    ) -> Iterator[None]:
        """Run eagerly and without fused kernels, in `dtype` or wider.

        Args:
            substitutes: What stands in for a live tensor, by its id.
            narrow: Whether to take matrix products and convolutions in bfloat16, as autocast does.
            moved: Whether `device` is not the model's own, so that operands must be brought there.
            within: A block to enter last. A function mode sees the calls as the user wrote them.
        """
        with ExitStack() as stack:
            if internals.compiler_is_loaded():
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            if narrow:  # only as a flag, which the user's own blocks turn off
                stack.enter_context(_autocast_flag(device.type, True))
            stack.enter_context(internals.own_parametrization_cache())
            stack.enter_context(dequantised_layers())
            stack.enter_context(_Rewriter(self, Casts(substitutes, dtype, device, moved), narrow))
            if within is not None:
                stack.enter_context(within)
            yield


@contextmanager
def _autocast_flag(device: str, enabled: bool) -> Iterator[None]:
    before = torch.is_autocast_enabled(device)
    torch.set_autocast_enabled(device, enabled)
    try:
        yield
    finally:
        torch.set_autocast_enabled(device, before)


class _Rewriter(TorchFunctionMode):
    def __init__(self, rewrites: Rewrites, casts: Casts, narrow: bool) -> None:
        super().__init__()
        self.rewrites, self.casts, self.narrow = rewrites, casts, narrow
        self.formulas, self.device = rewrites.formulas, casts.device.type

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _FACTS:
            return func(self.casts.own(args[0]), *args[1:], **(kwargs or {}))
        rule = _RULES.get(func, _Rewriter.widely)
        if not torch.is_autocast_enabled(self.device):
            return rule(self, func, args, kwargs or {})
        if self.narrow and func in _NARROWED:
            rule = _Rewriter.narrowly
        with _autocast_flag(self.device, False):
            return rule(self, func, args, kwargs or {})

    def widely(self, func: Any, args: Sequence[Any], kwargs: Options) -> Any:
        casts = self.casts
        args = [casts.wide(value) for value in args]
        if kwargs:
            kwargs = {name: casts.wide(value) for name, value in kwargs.items()}
        result = self.formulas.get(func, func)(*args, **kwargs)
        if casts.copies:
            casts.write_back()
        is_narrow = isinstance(result, Tensor) and result.dtype in casts.narrow
        return result.to(casts.dtype) if is_narrow else result

    def narrowly(self, func: Any, args: Sequence[Any], kwargs: Options) -> Any:
        """Only the product itself is rounded, so all sums after it are wide."""
        if "out" in kwargs:
            return self.widely(func, args, kwargs)
        casts = self.casts
        args = [casts.rounded(origin(value)) for value in args]
        kwargs = {name: casts.rounded(value) for name, value in kwargs.items()}
        result = self.formulas.get(func, func)(*args, **kwargs)
        return internals.map_tensors(lambda tensor: tensor.to(casts.dtype), result)

    def product(self, func: Any, args: Sequence[Any], kwargs: Options) -> Any:
        casts = self.casts
        for place, value in enumerate(args):
            if casts.is_stored_narrow(weight := origin(casts.own(value))):
                operands = [weight if i == place else casts.wide(v) for i, v in enumerate(args)]
                options = {name: casts.wide(option) for name, option in kwargs.items()}
                casts.copies.clear()
                result = frozen.product(func, operands, options, place, casts.widener())
                return self.widely(func, args, kwargs) if result is None else result
        return self.widely(func, args, kwargs)

    def experts(self, func: Any, args: Sequence[Any], kwargs: Options) -> Any:
        """One product for each expert. The grouped kernel has no float64, and needs alignment."""
        rows, weights = (self.casts.own(value) for value in args[:2])
        given = {name for name, value in kwargs.items() if value is not None}
        if len(args) > 2 or given != {"offs"} or (rows.ndim, weights.ndim) != (2, 3):
            return self.widely(func, args, kwargs)
        *groups, rest = rows.tensor_split(kwargs["offs"].tolist())
        multiply = self.narrowly if self.narrow else self.product
        pairs = zip(groups, weights.unbind(), strict=True)
        parts = [multiply(torch.mm, pair, {}) for pair in pairs]
        return F.pad(torch.cat(parts), (0, 0, 0, len(rest)))

    def lookup(self, func: Any, args: Sequence[Any], kwargs: Options) -> Any:
        """Of a large frozen table, only the rows that are looked up are widened."""
        table = self.casts.own(args[1])
        if not self.casts.is_stored_narrow(table) or kwargs.get("max_norm") is not None:
            return self.widely(func, args, kwargs)
        return self.casts.widener()(F.embedding(self.casts.own(args[0]).to(table.device), table))

    def view(self, func: Any, args: Sequence[Any], kwargs: Options) -> Any:
        """It stays as narrow as its source, whose bits a dtype would reinterpret."""
        source = self.casts.own(args[0])
        result = func(source, *args[1:], **kwargs)
        if (weight := origin(source)) is not source and func in _TRANSPOSES:
            mark_as_copy(result, func(weight, *args[1:], **kwargs))
        return result

    def cast(self, func: Any, args: Sequence[Any], kwargs: Options) -> Any:
        casts, source = self.casts, self.casts.own(args[0])
        if func is Tensor.type and (name := _legacy_name(*args[1:], *kwargs.values())):
            place = "cpu" if name.count(".") == 1 else source.device  # torch.FloatTensor
            func, args, kwargs = Tensor.to, (source, torch.device(place), casts.dtype), {}
        elif _CASTS.get(func) in casts.narrow:
            func, args, kwargs = Tensor.to, (source, casts.dtype), {}
        result = self.widely(func, args, kwargs)
        if casts.is_stored_narrow(source) and getattr(result, "dtype", None) == casts.dtype:
            mark_as_copy(result, source)
        return result

    def kind(self, func: Any, args: Sequence[Any], kwargs: Options) -> Any:
        return self.casts.wide(func(self.casts.own(args[0])))

    def derivative(self, func: Any, args: Sequence[Any], kwargs: Options) -> Any:
        is_new = not self.rewrites.differentiates and kwargs.get("create_graph", True)
        if is_new and not internals.in_backward():
            self.rewrites.differentiates = True
            self.formulas.update(WRITTEN_OUT)
            raise Restart
        return self.widely(func, args, kwargs)


def _legacy_name(kind: Any = None, *more: Any) -> str | None:
    """As in 'torch.cuda.HalfTensor', if `Tensor.type` is given a narrow type in that way."""
    name = f"{kind.__module__}.{kind.__name__}" if isinstance(kind, type) else str(kind)
    return name if name.endswith(("FloatTensor", "HalfTensor", "BFloat16Tensor")) else None


def _getters(*names: str) -> list[Any]:
    return [getattr(Tensor, name).__get__ for name in names]


# Questions about a tensor that need none of its entries.
_FACTS = {
    *_getters("shape", "ndim", "requires_grad", "grad_fn", "is_leaf", "layout", "is_nested"),
    *_getters("is_sparse", "is_meta", "grad"),
    Tensor.grad.__set__,  # type: ignore[union-attr]
    *(Tensor.size, Tensor.dim, Tensor.numel, Tensor.__len__, Tensor.is_floating_point),
}
_CASTS = {Tensor.half: torch.float16, Tensor.bfloat16: torch.bfloat16, Tensor.float: torch.float32}
_TRANSPOSES = {*_getters("T", "mT"), Tensor.t, Tensor.transpose, Tensor.permute}
_NARROWED = {
    *(*frozen.PRODUCTS, torch.baddbmm, Tensor.baddbmm),
    *(F.multi_head_attention_forward, quantised_linear),
}
_RULES: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys(frozen.PRODUCTS, _Rewriter.product),
    **dict.fromkeys((*_TRANSPOSES, *_getters("data"), Tensor.detach, Tensor.view), _Rewriter.view),
    **dict.fromkeys((*_CASTS, Tensor.to, Tensor.type, Tensor.type_as), _Rewriter.cast),
    **dict.fromkeys(_getters("dtype", "device"), _Rewriter.kind),
    **dict.fromkeys(DERIVATIVES, _Rewriter.derivative),
    internals.GROUPED_MM: _Rewriter.experts,
    F.embedding: _Rewriter.lookup,
}
