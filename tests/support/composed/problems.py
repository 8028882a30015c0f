"""A network with a loss, data and the monitor's options, all drawn from one seed."""

import random
from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from support.composed import networks
from support.composed.networks import SYMBOLS, Design, Network
from torch.utils.data import DataLoader

from torch_dynest import BatchSharpness, Density, Moments, Sharpness, Step, Trace

IGNORED = -100


def _class_weights(z):
    return torch.linspace(0.2, 2, z.shape[-1], dtype=z.dtype)


def _masked(z, y):
    mask = (y != IGNORED).to(z.dtype)
    return (F.cross_entropy(z, y.clamp(min=0), reduction="none") * mask).sum() / mask.sum()


def _one_hot(z, y):
    return F.one_hot(y, z.shape[-1]).to(z.dtype)


def _rows(z, y):
    return len(y)


def _unmasked(z, y):
    return (y != IGNORED).sum()


# Each has a score of rows of predictions, and what that is averaged over. A sum has None.
LOSSES = {
    "mean": (F.cross_entropy, _rows),
    "sum": (lambda z, y: F.cross_entropy(z, y, reduction="sum"), None),
    "smoothed": (lambda z, y: F.cross_entropy(z, y, label_smoothing=0.2), _rows),
    "by hand": (lambda z, y: -z.log_softmax(1).gather(1, y[:, None]).mean(), _rows),
    "ignored": (F.cross_entropy, _unmasked),
    "masked": (_masked, _unmasked),
    "weighted": (
        lambda z, y: F.cross_entropy(z, y, _class_weights(z)),
        lambda z, y: _class_weights(z)[y].sum(),
    ),
    "squares": (lambda z, y: F.mse_loss(z, _one_hot(z, y)), _rows),
    "summed squares": (lambda z, y: (z - _one_hot(z, y)).square().sum() / 2, None),
    "binary": (lambda z, y: F.binary_cross_entropy_with_logits(z, _one_hot(z, y)), _rows),
    "huber": (lambda z, y: F.huber_loss(z, _one_hot(z, y), delta=0.7), _rows),
    "contrastive": (lambda z, y: F.cross_entropy(z, torch.arange(len(z))), _rows),
}
PENALTIES = {
    None: lambda weights: 0,
    "squares": lambda weights: 0.05 * sum(w.square().sum() for w in weights),
    "norms": lambda weights: 0.05 * sum((w + 2).norm() for w in weights),
}
CONTAINERS = {
    "tuple": (lambda x, y: (x, y), lambda batch: batch),
    "dict": (lambda x, y: {"y": y, "x": x}, lambda batch: (batch["x"], batch["y"])),
    "nested": (
        lambda x, y: [{"x": x, "source": "text", "scale": torch.ones(3)}, (y,)],
        lambda batch: (batch[0]["x"], batch[1][0]),
    ),
}
OPTIMIZERS = {
    "sgd": lambda weights, lr: torch.optim.SGD(weights, lr),
    "momentum": lambda weights, lr: torch.optim.SGD(weights, lr, momentum=0.5),
    "adam": lambda weights, lr: torch.optim.Adam(weights, lr / 4, eps=1e-2),
    "adagrad": lambda weights, lr: torch.optim.Adagrad(weights, lr / 4, eps=1e-2),
}


@dataclass(frozen=True)
class Problem:
    seed: int
    design: Design
    examples: int  # in a batch
    length: int
    feed: str  # "one batch", "loader", "resampled" or "each step"
    container: str
    loss_name: str
    penalty: str | None
    dtype: torch.dtype
    optimizer: str
    trained_on: bool
    tracks: tuple
    options: dict

    @property
    def is_knowable(self):
        """In train mode these draw a mask or iterate, which the reference cannot follow."""
        parts = {part for stage in self.design.stages for part in stage}
        return self.options["mode"] == "eval" or not parts & {"dropout", "spectral norm"}

    def network(self, plain=False):
        torch.manual_seed(self.seed)
        default = torch.get_default_dtype()
        torch.set_default_dtype(self.dtype)  # a conversion would undo ties by storage
        try:
            return Network(self.design, plain)
        finally:
            torch.set_default_dtype(default)

    def optimizer_of(self, model):
        rate = 0.2 if LOSSES[self.loss_name][1] else 0.2 / (self.examples * self.length)
        return OPTIMIZERS[self.optimizer]([p for p in model.parameters() if p.requires_grad], rate)

    @cached_property
    def groups(self):
        """The examples of each batch. The second batch is short."""
        count, size = 2 * self.examples - 1, self.examples
        return [list(range(start, min(start + size, count))) for start in range(0, count, size)]

    @cached_property
    def _data(self):
        draws, design = torch.Generator().manual_seed(self.seed), self.design
        shape = 2 * self.examples, self.length
        x = torch.randn(*shape, design.width, generator=draws).to(self.dtype)
        if design.stem == "embedding":
            x = torch.randint(SYMBOLS, shape, generator=draws)
        y = torch.randint(design.classes, shape, generator=draws)
        if self.loss_name in ("ignored", "masked"):
            lengths = torch.randint(1, self.length + 1, (len(y), 1), generator=draws)
            y[torch.arange(self.length) >= lengths] = IGNORED
        return x, y[:, 0] if design.pooled else y

    def batch(self, examples):
        x, y = (part[list(examples)] for part in self._data)
        if self.design.layout == "time first":
            x, y = x.transpose(0, 1).contiguous(), y.t()
        elif self.design.layout == "width first" and x.ndim == 3:
            x = x.permute(2, 0, 1)
        return CONTAINERS[self.container][0](x, y)

    def data(self):
        """The monitor's `data`, and the arguments that go with it."""
        if self.feed in ("one batch", "each step"):
            return {"data": self.batch(self.groups[0]) if self.feed == "one batch" else None}
        examples = list(range(self.groups[-1][-1] + 1))
        data = DataLoader(examples, self.examples, collate_fn=self.batch)
        return {"data": data} | ({"batches": 2} if self.feed == "loader" else {"resample": True})

    def measured_groups(self, step):
        if self.feed == "loader":
            return self.groups
        return [self.groups[step % 2 if self.feed == "each step" else 0]]

    def predict(self, model, batch):
        x, y = CONTAINERS[self.container][1](batch)
        z = model(x).flatten(0, -2)
        if self.loss_name == "contrastive":
            z = z @ z.roll(1, 1).T
        return z, y.flatten()

    def loss(self, model, batch):
        value = LOSSES[self.loss_name][0](*self.predict(model, batch))
        return value + PENALTIES[self.penalty](self.penalised(model)) if self.penalty else value

    def penalised(self, model):
        return [model.head.weight, model.head.bias]


def draw(seed):
    rng = random.Random(seed)

    def rarely(chance, choices, usual=None):
        return rng.choice(list(choices)) if rng.random() < chance else usual

    options = {
        "mode": rarely(0.3, ["train"], "eval"),
        "curvature": rarely(0.25, ["ggn", "ggn", "empirical_fisher"], "hessian"),
        "params": rarely(0.25, ["head.*", ("body.*", "head.bias"), "*weight*"]),
        "blocks": rarely(0.3, [{"top": "head.*", "vectors": ["*bias*"], "all": "*"}]),
        "precision": rarely(0.08, ["bfloat16"], "float32"),
    }
    if options["curvature"] == "hessian" and options["precision"] == "float32":
        options["backend"] = rarely(0.12, ["finite_difference"], "autograd")

    layers, wrappers = [*networks.LAYERS, *["linear"] * 3], networks.WRAPPERS
    stages = [
        (rng.choice(layers), rng.choice(list(networks.ACTIVATIONS)), rarely(0.45, wrappers))
        for _ in range(rng.choice([1, 2, 2, 3]))
    ]
    if rng.random() < 0.2:  # repeated layers
        stages = [stages[0], stages[0]]
    if options["params"] and "body.*" in options["params"]:
        stages[0] = ("linear", *stages[0][1:])

    width, examples, length, classes = (rng.choice([3, 4]),) * 4
    if rng.random() < 0.6:  # else all sizes coincide
        width, examples, length, classes = (
            3,
            rng.randint(3, 6),
            rng.randint(2, 5),
            rng.randint(2, 4),
        )
    stem, tie = rng.choice(["none", "linear", "embedding"]), rarely(0.3, networks.TIES)
    if tie == "head":
        stem, classes = "embedding", SYMBOLS
    layout = rarely(0.5, ["time first", "time first", "width first"], "batch first")
    if options["curvature"] == "empirical_fisher" and layout == "time first":
        stages.append(("context", "none", None))  # or each time step would pass for an example
    design = Design(width, classes, stem, tuple(stages), tie, rng.random() < 0.4, layout)

    feed = rarely(0.5, ["loader", "loader", "each step", "each step", "resampled"], "one batch")
    optimizer = rng.choice(list(OPTIMIZERS)[: 2 if tie == "storage" else None])
    method = rarely(0.3, ["sliced", "hutchinson"], "auto")
    tracks = [Trace(0.1, method=method)]
    tracks += [t for t in (Moments(rng.randint(2, 4), 0.2), Step()) if rng.random() < 0.5]
    tracks += [Sharpness(rng.randint(1, 2))] * (rng.random() < 0.6)
    tracks += [Density(steps=16)] * (rng.random() < 0.15)
    if feed == "loader" and examples <= 4 and rng.random() < 0.5:  # all batches can be listed
        tracks.append(BatchSharpness(0.3))
    can_compile = options.get("backend") == "autograd" and feed != "each step"
    if can_compile and rng.random() < 0.01:  # it is slow to start
        options["backend"] = "compiled"
    container, loss_name = rng.choice(list(CONTAINERS)), rng.choice([*LOSSES, "mean"])
    if loss_name == "contrastive":  # its terms nearly cancel, which bfloat16 is documented to miss
        options["precision"] = "float32"
    return Problem(
        seed=seed,
        design=design,
        examples=examples,
        length=length,
        feed=feed,
        container=container,
        loss_name=loss_name,
        penalty=rarely(0.2, ["squares", "norms"]),
        dtype=rarely(0.15, [torch.float64], torch.float32),
        optimizer=optimizer,
        trained_on=rng.random() < 0.5,
        tracks=tuple(tracks),
        options=options,
    )
