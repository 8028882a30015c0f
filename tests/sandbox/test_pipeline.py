"""Whatever a data pipeline remembers, and wherever, drawing our batches does not change it."""

import functools
import gc
import gzip
import io
import itertools
import mmap
import multiprocessing
import queue
import random
import threading
import tracemalloc
from collections import OrderedDict, deque

import numpy as np
import pytest
import torch
from torch.utils.data import ConcatDataset, DataLoader, Dataset, Subset, default_collate

from torch_dynest.sandbox import loaders
from torch_dynest.sandbox.isolation import private_randomness
from torch_dynest.sandbox.loaders import keep_batches
from torch_dynest.sandbox.population import Population

CALLS = 0
LARGE = 2**15  # numbers; an array of this size is shared and not copied


class Reads(Dataset):
    """Example i is `read(state, i)`."""

    def __init__(self, state, read):
        self.state, self.read = state, read

    def __len__(self):
        return 8

    def __getitem__(self, i):
        return torch.tensor(float(self.read(self.state, i)))


class Counter:
    __slots__ = ("calls",)

    def __init__(self):
        self.calls = 0

    def count(self, *_):
        self.calls += 1
        return self.calls


def by_global(*_):
    global CALLS
    CALLS += 1
    return CALLS


def with_global(_):
    global CALLS
    CALLS = 0
    return None, by_global


def with_closure(_):
    calls = 0

    def read(*_):
        nonlocal calls
        calls += 1
        return calls

    return None, read


def with_class_field(_):
    class Tally:
        calls = 0

        @classmethod
        def count(cls):
            cls.calls += 1
            return cls.calls

    return Tally(), lambda tally, _: tally.count()


def with_lazy_class_field(_):
    class Tally:
        def count(self):
            Tally.calls = getattr(Tally, "calls", 0) + 1
            return Tally.calls

    return Tally(), lambda tally, _: tally.count()


def with_default(_):
    def read(state, i, seen=[]):  # noqa: B006
        seen.append(i)
        return len(seen)

    return None, read


def bump(array, i):
    array[i] += 1
    return array[i]


def noisy_cache(cache, i):
    return cache.setdefault(i, random.random())


def next_byte(file, _):
    return file.read(1)[0]


def zipped(path):
    packed = path.with_suffix(".gz")
    packed.write_bytes(gzip.compress(path.read_bytes()))
    return gzip.open(packed), next_byte


def mapped(path):
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), next_byte


STATES = {
    "slots": lambda _: (Counter(), Counter.count),
    "bound method": lambda _: (None, Counter().count),
    "partial": lambda _: (None, functools.partial(Counter.count, Counter())),
    "global": with_global,
    "closure": with_closure,
    "class field": with_class_field,
    "default argument": with_default,
    "cache": lambda _: ({}, noisy_cache),
    "ordered cache": lambda _: (OrderedDict(), noisy_cache),
    "long cache": lambda _: ({-i: [] for i in range(1, 99)}, noisy_cache),
    "lru_cache": lambda _: (functools.cache(lambda i: random.random()), lambda f, i: f(i)),
    "deque": lambda _: (deque(range(99)), lambda items, _: items.popleft()),
    "iterator": lambda _: (iter(list(range(99))), lambda items, _: next(items)),
    "generator's method": lambda _: (random.Random(0).random, lambda draw, _: draw()),
    "items of a long list": lambda _: ([Counter() for _ in range(99)], lambda s, i: s[i].count()),
    "thread's own": lambda _: (threading.local(), lambda own, i: noisy_cache(vars(own), str(i))),
    "workers' counter": lambda _: (multiprocessing.Array("i", 8), bump),
    "small tensor": lambda _: (torch.zeros(8), bump),
    "large tensor": lambda _: (torch.zeros(LARGE), bump),
    "large array": lambda _: (np.zeros(LARGE), bump),
    "array as tensor": lambda _: (np.zeros(LARGE), lambda a, i: bump(torch.from_numpy(a), i)),
    "tensor as array": lambda _: (torch.zeros(LARGE), lambda t, i: bump(t.numpy(), i)),
    "raw file": lambda path: (path.open("rb", buffering=0), next_byte),
    "buffered file": lambda path: (path.open("rb"), next_byte),
    "text file": lambda path: (path.open(encoding="ascii"), lambda f, _: ord(f.read(1))),
    "bytes in memory": lambda path: (io.BytesIO(path.read_bytes()), next_byte),
    "compressed file": zipped,
    "mapped file": mapped,
}


@pytest.mark.parametrize("name", STATES)
def test_training_gets_the_examples_that_it_would_have(name, tmp_path):
    (path := tmp_path / "records").write_bytes(bytes(range(32, 127)))

    def epochs(disturb):
        random.seed(0)
        state, read = STATES[name](path)
        nested = Subset(ConcatDataset([Reads(state, read)]), range(8))
        loader, seen = DataLoader(nested, batch_size=2), []
        for batch in itertools.chain(loader, loader):
            seen.append(batch.tolist())
            if len(seen) == 1:
                disturb(loader)
        getattr(state, "close", list)()
        return seen

    def ours(loader):
        assert len(keep_batches(loader, 3, seed=1)) == 3
        assert Population(loader, 0).draw(5).shape == (2,)

    def carelessly(loader):
        with private_randomness(1):
            list(loader)

    alone = epochs(lambda loader: None)
    assert epochs(ours) == alone
    # As a check of the case itself: drawing from the loader directly does show.
    assert epochs(carelessly) != alone


def test_a_lazy_handle_stays_unopened_and_a_finalizer_does_not_run(tmp_path):
    (path := tmp_path / "records").write_bytes(bytes(range(8)))

    class Lazy(Dataset):
        file = None

        def __len__(self):
            return 8

        def __getitem__(self, i):
            self.file = self.file or io.BytesIO(path.read_bytes())
            return self.file.getvalue()[i]

        def __del__(self):
            path.unlink()

    loader = DataLoader(Lazy(), batch_size=4, num_workers=1)
    assert keep_batches(loader, 1, 0)[0].tolist() == [0, 1, 2, 3]
    gc.collect()
    assert loader.dataset.file is None and path.exists()


def test_a_collate_function_keeps_its_count_and_its_log(tmp_path):
    class Collate:
        def __init__(self, log):
            self.log, self.calls = log, 0

        def __call__(self, examples):
            self.calls += 1
            print(examples, file=self.log, flush=True)
            return default_collate(examples) + 10 * self.calls

    with (tmp_path / "log").open("w") as log:
        loader = DataLoader(range(4), batch_size=2, collate_fn=Collate(log))
        assert [batch.tolist() for batch in keep_batches(loader, 2, 0)] == [[10, 11], [22, 23]]
    assert loader.collate_fn.calls == 0 and not (tmp_path / "log").read_text()


@pytest.mark.parametrize("form", [np.asarray, list, tuple, lambda rows: dict(enumerate(rows))])
def test_data_in_memory_is_not_copied(form):
    rows = np.ones((2000, 1000), dtype=np.float32)
    loader = DataLoader(form(rows), batch_size=4, shuffle=True)
    keep_batches(loader, 1, 0)  # so that imports are not counted
    tracemalloc.start()
    keep_batches(loader, 1, 0), Population(loader, 0).draw(0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows.nbytes / 10


def test_what_cannot_be_copied_is_refused_untouched(monkeypatch):
    waiting = queue.Queue()
    waiting.put(1.0)
    with pytest.raises(TypeError, match=r"reads from a Queue.*Pass one batch"):
        keep_batches(DataLoader(Reads(waiting, lambda items, _: items.get())), 1, 0)
    monkeypatch.setattr(loaders, "_ALLOWANCE", LARGE)
    with pytest.raises(TypeError, match=r"large array in place.*Pass one batch"):
        keep_batches(DataLoader(Reads(data := torch.zeros(LARGE), bump)), 1, 0)
    assert waiting.qsize() == 1 and not data.any()


def test_a_data_set_that_needs_its_worker_says_so():
    loader = DataLoader(Reads(None, next_byte), num_workers=1, worker_init_fn=print)
    with pytest.raises(TypeError, match=r"worker_init_fn.*num_workers=0"):
        keep_batches(loader, 1, 0)


@pytest.mark.parametrize("streamed", [False, True])
def test_hugging_face_data_under_accelerate_goes_on_as_before(streamed):
    datasets, accelerate = pytest.importorskip("datasets"), pytest.importorskip("accelerate")

    def epochs(watched):
        torch.manual_seed(0)
        rows = datasets.Dataset.from_dict({"x": list(range(12))})
        rows = rows.to_iterable_dataset(3).shuffle(seed=0, buffer_size=4) if streamed else rows
        plain = DataLoader(rows.with_format("torch"), batch_size=3, shuffle=not streamed)
        loader, seen = accelerate.data_loader.prepare_data_loader(plain), []
        for batch in itertools.chain(loader, loader):
            seen.append((batch["x"].tolist(), loader.end_of_dataloader))
            if watched and len(seen) == 2:
                kept = torch.cat([one["x"] for one in keep_batches(loader, 4, 0)])
                assert sorted(kept.tolist()) == list(range(12))
                assert streamed or Population(loader, 0).draw(0)["x"].shape == (3,)
        return seen

    assert epochs(True) == epochs(False)


def test_a_field_that_a_data_set_puts_on_its_class_is_not_left_there():
    state, read = with_lazy_class_field(None)
    loader = DataLoader(Reads(state, read), batch_size=2)
    assert [batch.tolist() for batch in keep_batches(loader, 2, seed=1)] == [[1, 2], [3, 4]]
    assert not hasattr(state, "calls")
