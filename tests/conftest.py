import gc

import pytest
import torch

from torch_dynest.reading import first_reading

torch.set_num_threads(1)  # the suite runs one process a core
_LONGEST = ("test_on_the_mlp.py", "test_architectures.py")


def pytest_collection_modifyitems(items):
    """The longest files go first, so that one core does not end up running them alone."""
    items.sort(key=lambda item: item.path.name not in _LONGEST)


def pytest_collection_finish():
    """Or each full collection walks the millions of objects that the imports have made."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _seed_global_generator():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _unhurried(request, monkeypatch):
    """A full first reading under every="auto", however busy the machine is."""
    if request.path.name != "test_time_budget.py":  # its clock is made up
        monkeypatch.setattr(first_reading, "_QUICK", 1e4)


@pytest.fixture(autouse=True)
def _warnings_made_errors_fail_the_test(request, caplog):
    """Under an "error" filter our warnings are logged and not raised, so look at the log."""
    yield
    if any("error:torch_dynest" in m.args for m in request.node.iter_markers("filterwarnings")):
        assert not [r.message for r in caplog.get_records("call") if r.name == "torch_dynest"]


@pytest.fixture
def no_allowance(monkeypatch):
    """With a tiny `overhead`, only the first reading and the last one are left."""
    for name in ("_ALLOWANCE_STEPS", "_ALLOWANCE_SECONDS", "_UP_FRONT"):
        monkeypatch.setattr(f"torch_dynest.reading.time_budget.{name}", 0)
