"""All use of PyTorch's private names, each behind one small function.

A name that is gone raises `Missing`. Callers then take a slower way, or let it through.
"""

from __future__ import annotations

import importlib
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from torch_dynest.errors import CurvatureError

_REQUIRED: Any = object()


class Missing(CurvatureError):
    """This version of PyTorch lacks a private name."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"PyTorch {torch.__version__} has no {name}, which torch_dynest relies on. Upgrade "
            "torch_dynest, or install a version of PyTorch from 2.8 to 2.14."
        )


def _field(owner: Any, name: str, default: Any = _REQUIRED) -> Any:
    value = getattr(owner, name, default)
    if value is _REQUIRED:
        raise Missing(f"{getattr(owner, '__name__', type(owner).__name__)}.{name}")
    return value


def _imported(module: str, name: str) -> Any:
    try:
        return _field(importlib.import_module(module), name)
    except ImportError as error:
        raise Missing(module) from error


# Autograd's record


def saved(node: Any, name: str, default: Any = _REQUIRED) -> Any:
    """What a node kept of its forward operation, such as "input" or "dim"."""
    return _field(node, f"_saved_{name}", default)


def saved_axes(node: Any, default: Any = _REQUIRED) -> list[int]:
    """The axes along which the operation ran, or none for all. They are kept without signs."""
    axes = saved(node, "dim", default)
    axes = [axes] if isinstance(axes, int) else axes or []
    return [(axis + 2**63) % 2**64 - 2**63 for axis in axes]


def has_saved(node: Any, name: str) -> bool:
    """Whether such a node keeps this. Nothing is unpacked."""
    return hasattr(type(node), f"_saved_{name}")


def output_metadata(node: Any) -> Sequence[Any]:
    """The `shape`, `dtype`, `device` and `is_nested_tensor` of each of the operation's results."""
    return _field(node, "_input_metadata")


def in_backward() -> bool:
    """Whether autograd's engine is running this code."""
    return _imported("torch._C", "_current_graph_task_id")() != -1


def node_number(node: Any) -> int:
    """The nodes that one thread makes are numbered in order."""
    return _field(node, "_sequence_nr")()


def next_node_number() -> int:
    return _field(torch.autograd, "_get_sequence_nr")()


def divert_backward(node: Any, wrapper: Callable[..., Any]) -> None:
    """Make the engine call `wrapper(backward, *gradients)` for a custom function's node."""
    _field(type(node), "apply")
    own = weakref.ref(node)

    def diverted(method: Any, *gradients: Any) -> Any:
        return wrapper(partial(method, own()), *gradients)

    for name in ("apply", "apply_boxed"):
        if hasattr(type(node), name):
            setattr(node, name, partial(diverted, getattr(type(node), name)))


def function_of(node: Any) -> type:
    """The `autograd.Function` that made a custom node."""
    return _field(node, "_forward_cls")


# Tensors and operations


def version(tensor: torch.Tensor) -> int:
    """How often the tensor was written to, other than through `.data` or by a fused kernel."""
    return 0 if tensor.is_inference() else _field(tensor, "_version")


def set_version(tensor: torch.Tensor, count: int) -> None:
    if not tensor.is_inference():
        _imported("torch._C._autograd", "_unsafe_set_version_counter")((tensor,), (count,))


def base_of(tensor: torch.Tensor) -> torch.Tensor | None:
    """The tensor that this one is a view of."""
    return _field(tensor, "_base")


_storage_id = getattr(torch._C, "_storage_id", lambda tensor: id(tensor.untyped_storage()))


def memory_of(tensor: torch.Tensor) -> int:
    """Equal for tensors that share a storage. One without a storage gives its `id`."""
    try:
        return _storage_id(tensor)
    except RuntimeError:
        return id(tensor)


def wraps_others(tensor: torch.Tensor) -> bool:
    """Whether it is of a subclass that carries out operations by itself."""
    return type(tensor).__torch_dispatch__ is not torch.Tensor.__torch_dispatch__


def wrapped_names(tensor: Any) -> list[str]:
    """The attributes in which such a tensor holds others."""
    if hasattr(tensor, "__tensor_flatten__"):
        return tensor.__tensor_flatten__()[0]
    return [name for name, value in vars(tensor).items() if isinstance(value, torch.Tensor)]


def signatures(function: Any) -> list[list[tuple[str, bool]]]:
    """For each form of an operator, its parameters' names and whether it writes to them."""
    if not hasattr(function, "overloads") and not hasattr(function, "overloadpacket"):
        function = getattr(torch.ops.aten, getattr(function, "__name__", ""), None)
    if hasattr(function, "overloadpacket"):
        forms = [function]
    else:
        forms = [getattr(function, name) for name in getattr(function, "overloads", list)()]
    return [
        [(argument.name, _is_written(argument, schema.name)) for argument in schema.arguments]
        for schema in (_field(form, "_schema") for form in forms)
    ]


def _is_written(argument: Any, operator: str) -> bool:
    if argument.alias_info is None or not argument.alias_info.is_write:
        return False
    # TorchScript's operations on lists, such as sort, share their names with those on tensors.
    is_list = str(argument.type).startswith("List") and not argument.kwarg_only
    return not is_list or operator.endswith("_") or not operator.startswith("aten::")


def without_function_modes() -> AbstractContextManager[Any]:
    """A block in which no `__torch_function__` is called."""
    return _imported("torch._C", "DisableTorchFunction")()


def map_tensors(function: Callable[[torch.Tensor], Any], tree: Any) -> Any:
    """Apply `function` to the tensors in any container that PyTorch knows."""
    return _imported("torch.utils._pytree", "tree_map_only")(torch.Tensor, function, tree)


if TYPE_CHECKING:
    from torch.utils._python_dispatch import TorchDispatchMode as DispatchMode
else:
    DispatchMode = _imported("torch.utils._python_dispatch", "TorchDispatchMode")


class EagerDispatchMode(DispatchMode):
    """For blocks in which nothing is compiled. A plain mode imports the compiler at first use."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


# The fused operation behind weight normalisation.
WEIGHT_NORM: Callable[..., torch.Tensor] = _field(torch, "_weight_norm")
# The operation with which each derivative in forward mode starts.
MAKE_DUAL: Callable[..., torch.Tensor] = _field(torch, "_make_dual")
# The operation behind `grouped_mm`, by which a mixture's experts run.
GROUPED_MM: Callable[..., torch.Tensor] | None = _field(torch, "_grouped_mm", None)
# The class of operators that take functions, as `torch.cond` does.
HIGHER_ORDER: Any = _imported("torch._ops", "HigherOrderOperator")
# Where the functions of `torch.nn.functional` are defined.
FUNCTIONAL_MODULES = ("torch.nn.functional", "torch._C._nn")


# Modules: keys of `vars(module)`

PARAMETERS, BUFFERS, CHILDREN = "_parameters", "_buffers", "_modules"
FORWARD_HOOKS, FORWARD_PRE_HOOKS = "_forward_hooks", "_forward_pre_hooks"
UNSAVED_BUFFERS = "_non_persistent_buffers_set"
BACKWARD_HOOKS, BACKWARD_PRE_HOOKS = "_backward_hooks", "_backward_pre_hooks"
# The attributes by which torch.compile's wrapper and the checkpoint wrapper hold a module.
WRAPPED = ("_orig_mod", "_checkpoint_wrapped_module")
# The package whose `replicate` wraps a model without a wrapper module.
COMPOSABLE_REPLICATE = "torch.distributed._composable.replicate"


def own_parameters(module: nn.Module) -> dict[str, Any]:
    """The module's own table of parameters, which takes any tensor."""
    return _field(module, PARAMETERS)


def iterates(module: nn.Module) -> bool:
    """Whether it is a spectral norm, which takes a step of power iteration in train mode."""
    kind = _field(nn.utils.parametrizations, "_SpectralNorm")
    return isinstance(module, kind) or "weight_u" in _field(module, BUFFERS)


@contextmanager
def own_parametrization_cache() -> Iterator[None]:
    """Neither read nor fill the cache of a `parametrize.cached()` block of the user's."""
    package: Any = nn.utils.parametrize
    before, package._cache = _field(package, "_cache"), {}
    try:
        yield
    finally:
        package._cache = before


def compiled_original(module: nn.Module) -> nn.Module | None:
    """The module that `torch.compile` wrapped in this one, if it did."""
    return dict(module.named_children()).get(WRAPPED[0])


# The compiler


def compiler_is_loaded() -> bool:
    """Whether anything may have been compiled. Importing the compiler takes seconds."""
    return "torch._dynamo" in sys.modules


def is_tracing() -> bool:
    """Whether `make_fx` is recording."""
    package = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return package is not None and _field(package, "get_proxy_mode")() is not None


def inductor_compile(graph: Any, inputs: list[Any]) -> Callable[..., Any]:
    return _imported("torch._inductor", "compile")(graph, inputs)


# FlexAttention

_FLEX = "torch.nn.attention.flex_attention"


def flex_mask(mask: Sequence[Any]) -> tuple[Any, Any, Any, Any]:
    """Of a `BlockMask` as the operator gets it: the counts and indices of its partial blocks, those
    of its full ones, a block's size, and its `mask_mod`."""
    kinds = (int, int, torch.Tensor, torch.Tensor, int, int, Callable)
    if not all(map(isinstance, (*mask[:4], *mask[-3:]), kinds)):  # type: ignore[arg-type]
        raise Missing("BlockMask in the layout of PyTorch 2.8")
    return mask[2:4], mask[4:6], mask[-3:-1], mask[-1]


def flex_results(*results: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """The output, each query's log-sum-exp, and from PyTorch 2.9 its largest score."""
    return results if hasattr(sys.modules[_FLEX], "AuxRequest") else results[:2]


@contextmanager
def own_flex_warnings() -> Iterator[None]:
    """Running uncompiled is our choice, so PyTorch need not advise the user against it."""
    package: Any = sys.modules.get(_FLEX)
    if (shown := getattr(package, "_WARNINGS_SHOWN", None)) is None:
        yield
        return
    package._WARNINGS_SHOWN = shown | {"flex_attention_performance"}
    try:
        yield
    finally:
        package._WARNINGS_SHOWN = shown


# FSDP2

FSDP_STATE = "_get_fsdp_state"  # the method that `fully_shard` gives a module's class


def fsdp_state(unit: nn.Module) -> Any:
    return _field(unit, FSDP_STATE)()


def fsdp_device(state: Any) -> torch.device:
    return _field(state, "_device")


def fsdp_records(state: Any) -> Iterator[Any]:
    """FSDP's own record of each parameter that one state manages."""
    groups = _field(state, "_fsdp_param_groups", None) or [_field(state, "_fsdp_param_group")]
    return (record for group in groups if group for record in _field(group, "fsdp_params"))


def fsdp_homes(record: Any) -> list[tuple[nn.Module, str]]:
    """Each module that holds a record's parameter, and the name that it has there."""
    info = _field(record, "_module_info")
    shared = zip(info.shared_modules, info.shared_param_names, strict=True)
    return [(info.module, info.param_name), *shared]


def root_mesh(mesh: Any) -> Any:
    """The device mesh that this one was cut from, or itself."""
    if hasattr(mesh, "_root_mesh"):
        return mesh._root_mesh or mesh
    return _imported("torch.distributed.device_mesh", "_mesh_resources").get_root_mesh(mesh)


def store_of(group: Any) -> Any:
    """A process group's key-value store. PyTorch 2.8 has no public way to it."""
    if hasattr(group, "get_group_store"):
        return group.get_group_store()
    return _imported("torch.distributed.distributed_c10d", "_get_process_group_store")(group)
