"""Each of PyTorch's private names means what we take it to mean, and only one file uses any."""

import ast
import re
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

import torch_dynest
from torch_dynest import CurvatureError
from torch_dynest.sandbox import internals

PACKAGE = Path(torch_dynest.__file__).parent
# These reach into Transformers, Lightning, TensorBoard or the standard library.
OTHERS = {
    *("_fields", "_async_writer", "_worker", "_file_name", "_tensor_parallel_size"),
    *("_apply_batch_transfer_handler", "_on_before_batch_transfer", "_get_output_dir"),
    *("_n_gpu", "_wandb", "_ml_flow", "_replace"),
}


def is_private(name):
    return re.fullmatch(r"_[A-Za-z]\w*", name) is not None


def defined_in(tree):
    for node in ast.walk(tree):
        if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and is_own(node) and isinstance(node.ctx, ast.Store):
            yield node.attr


def is_own(attribute):
    return isinstance(attribute.value, ast.Name) and attribute.value.id in ("self", "cls")


def used_in(tree):
    """Private attributes of other objects, private imports, and such names as strings."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and not is_own(node):
            yield node.attr
        elif isinstance(node, (ast.Import, ast.ImportFrom)):
            paths = [f"{getattr(node, 'module', '')}.{alias.name}" for alias in node.names]
            yield from (part for path in paths if "torch." in path for part in path.split("."))
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
            yield from (a.value for a in node.args[1:2] if isinstance(a, ast.Constant))
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "replaced":
            yield from (keyword.arg or "" for keyword in node.keywords)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            if re.fullmatch(r"torch(\.\w+)+", node.value) or node.value.startswith("_saved_"):
                yield from node.value.split(".")
            elif node.value in vars(nn.Module()):
                yield node.value


SOURCES = {path: path.read_text() for path in PACKAGE.rglob("*.py")}
del SOURCES[Path(internals.__file__)]
OURS = {name for source in SOURCES.values() for name in defined_in(ast.parse(source))}
OURS -= {*dir(nn.Module()), *dir(torch.Tensor), *dir(torch), *dir(nn.utils.parametrize)}


def foreign_names(source):
    return set(filter(is_private, used_in(ast.parse(source)))) - OURS - OTHERS


@pytest.mark.parametrize(
    "source",
    [
        "node._saved_input",
        "getattr(t, '_version')",
        "from torch.utils._pytree import tree_map",
        "import torch._inductor",
        "'torch._dynamo' in sys.modules",
        "vars(module)['_buffers']",
        "replaced(parametrize, _cache={})",
    ],
)
def test_the_scan_finds_each_way_to_reach_a_private_name(source):
    assert foreign_names(source)


def test_no_other_file_touches_a_private_name():
    found = {str(path.relative_to(PACKAGE)): foreign_names(text) for path, text in SOURCES.items()}
    assert {name: names for name, names in found.items() if names} == {}


def test_a_name_that_is_gone_is_an_error_with_a_remedy():
    node = torch.ones(1, requires_grad=True).exp().grad_fn
    assert internals.saved(node, "nothing", 3) == 3 and not internals.has_saved(node, "nothing")
    with pytest.raises(CurvatureError, match=r"_saved_nothing.*Upgrade"):
        internals.saved(node, "nothing")


def test_a_node_shows_what_it_saved_what_it_made_and_when():
    number = internals.next_node_number()
    y = torch.ones(2, 3, requires_grad=True).exp()
    assert internals.has_saved(y.grad_fn, "result") and internals.saved(y.grad_fn, "result").equal(
        y
    )
    (output,) = internals.output_metadata(y.grad_fn)
    assert (tuple(output.shape), output.dtype, output.device) == ((2, 3), y.dtype, y.device)
    assert number <= internals.node_number(y.grad_fn) < internals.next_node_number()


class Twice(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    def backward(ctx, slope):
        assert internals.in_backward()
        return 2 * slope


def test_the_engine_calls_a_diverted_backward():
    x = torch.ones((), requires_grad=True)
    y = Twice.apply(x)
    assert internals.function_of(y.grad_fn) is Twice and not internals.in_backward()
    internals.divert_backward(y.grad_fn, lambda backward, slope: 5 * backward(slope))
    assert torch.autograd.grad(y, x)[0] == 10


def test_versions_bases_and_memory_follow_views_and_writes():
    base = torch.ones(4)
    view = base[1:].add_(1)
    assert internals.version(base) == 1 and internals.base_of(view) is base
    internals.set_version(view, 0)
    assert internals.version(base) == 0 and internals.base_of(base) is None
    others = base.clone(), base.to_sparse()
    assert internals.memory_of(base.data) == internals.memory_of(view)
    assert len(set(map(internals.memory_of, (base, *others)))) == 3


def test_a_wrapper_subclass_is_told_from_a_plain_one():
    from torch.testing._internal.two_tensor import TwoTensor

    wrapper = TwoTensor(torch.ones(1), torch.ones(1))
    assert internals.wraps_others(wrapper) and internals.wrapped_names(wrapper) == ["a", "b"]
    assert not internals.wraps_others(nn.Parameter(torch.ones(1)))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (torch.ops.aten.add_.Tensor, {"self"}),
        (torch.ops.aten._foreach_lerp_, {"self"}),
        (torch.sort, {"values", "indices"}),
        (
            torch.fused_moving_avg_obs_fake_quant,
            {"running_min", "running_max", "scale", "zero_point"},
        ),
        (torch.ops.aten.add.Tensor, set()),
    ],
)
def test_an_operators_signatures_say_what_it_writes_to(function, expected):
    forms = internals.signatures(function)
    assert forms and {name for form in forms for name, written in form if written} == expected


def test_modes_see_operations_unless_they_are_turned_off():
    seen = []

    class Functions(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            seen.append(func)
            return func(*args, **(kwargs or {}))

    class Kernels(internals.EagerDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append(func)
            return func(*args, **(kwargs or {}))

    layer, x = nn.utils.parametrizations.weight_norm(nn.Linear(2, 2)), torch.ones(2)
    with Functions(), internals.without_function_modes(), Kernels():
        x.exp()
    assert seen == [torch.ops.aten.exp.default]
    with Functions(), torch.autograd.forward_ad.dual_level():
        layer(x), torch.autograd.forward_ad.make_dual(x, x)
    assert {internals.WEIGHT_NORM, internals.MAKE_DUAL} <= set(seen)


def test_tensors_are_mapped_inside_containers():
    assert internals.map_tensors(len, {"a": (torch.ones(3), "b")}) == {"a": (3, "b")}


def test_a_modules_tables_hold_what_was_registered():
    module = nn.Sequential(nn.Identity())
    module.weight = nn.Parameter(torch.ones(1))
    module.register_buffer("cache", torch.ones(1), persistent=False)
    hooks = {
        internals.FORWARD_HOOKS: module.register_forward_hook,
        internals.FORWARD_PRE_HOOKS: module.register_forward_pre_hook,
        internals.BACKWARD_HOOKS: module.register_full_backward_hook,
        internals.BACKWARD_PRE_HOOKS: module.register_full_backward_pre_hook,
    }
    expected = {table: [register(print).id] for table, register in hooks.items()}
    expected |= {internals.PARAMETERS: ["weight"], internals.CHILDREN: ["0"]}
    expected |= {internals.BUFFERS: ["cache"], internals.UNSAVED_BUFFERS: ["cache"]}
    assert {table: list(vars(module)[table]) for table in expected} == expected
    assert internals.own_parameters(module)["weight"] is module.weight
    functions = nn.functional.mse_loss, nn.functional.linear
    assert tuple(function.__module__ for function in functions) == internals.FUNCTIONAL_MODULES


@pytest.mark.parametrize("wrap", [nn.utils.spectral_norm, nn.utils.parametrizations.spectral_norm])
def test_both_spectral_norms_are_known_to_iterate(wrap):
    assert sum(map(internals.iterates, wrap(nn.Linear(2, 2)).modules())) == 1


def test_a_cached_parametrization_is_computed_anew_in_a_cache_of_our_own():
    layer = nn.utils.parametrizations.weight_norm(nn.Linear(2, 2))
    with nn.utils.parametrize.cached():
        cached = layer.weight
        with internals.own_parametrization_cache():
            assert layer.weight is not cached
        assert layer.weight is cached


def test_wrappers_and_the_tracer_are_recognised():
    from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
    from torch.fx.experimental.proxy_tensor import make_fx

    layer, seen = nn.Linear(2, 2), []
    wrappers = torch.compile(layer, backend="eager"), checkpoint_wrapper(layer)
    assert tuple(next(w.named_children())[0] for w in wrappers) == internals.WRAPPED
    assert internals.compiled_original(wrappers[0]) is layer and internals.compiler_is_loaded()
    assert internals.compiled_original(layer) is None
    make_fx(lambda x: seen.append(internals.is_tracing()) or x)(torch.ones(1))
    assert seen == [True] and not internals.is_tracing()


def test_fsdp_shows_its_device_its_parameters_and_their_mesh():
    import torch.distributed as dist
    from torch.distributed._composable.replicate import replicate
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard
    from torch.testing._internal.distributed.fake_pg import FakeStore

    assert replicate.__module__ == internals.COMPOSABLE_REPLICATE
    dist.init_process_group("fake", rank=0, world_size=2, store=FakeStore())
    try:
        mesh = init_device_mesh("cpu", (1, 2), mesh_dim_names=("pp", "dp"))
        layer = fully_shard(nn.Linear(2, 2), mesh=mesh["dp"])
        state = internals.fsdp_state(layer)
        homes = list(map(internals.fsdp_homes, internals.fsdp_records(state)))
        assert homes == [[(layer, "weight")], [(layer, "bias")]]
        assert internals.fsdp_device(state).type == "cpu"
        assert internals.root_mesh(mesh["dp"]) is mesh
    finally:
        dist.destroy_process_group()
