"""The models that people train, each on real data that needs no download but the weights."""

from functools import partial
from pydoc_data.topics import topics

import torch
import torch.nn.functional as F
from torch import nn
from workloads import Workload, mnist, sampler

TEXT = "".join(topics.values())


class Logits(nn.Module):
    """A Transformers model as a function to one row of logits a target, as the peers need."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, tokens):
        return self.inner(tokens).logits.flatten(0, -2)


def _workload(model, draw, lr, steps):
    trained = [p for p in model.parameters() if p.requires_grad]
    optimizer = torch.optim.AdamW(trained, lr)
    return Workload(model.train(), nn.CrossEntropyLoss(), optimizer, None, draw, draw(), steps)


def _next_token(tokens, size, length):
    windows = torch.as_tensor(tokens).unfold(0, length + 1, 1)
    rows = sampler(windows[:, :-1], windows[:, 1:], size, seed=0)

    def draw():
        inputs, targets = rows()
        return inputs, targets.flatten()

    return draw


def _tokens(name, text):
    from transformers import AutoTokenizer

    return AutoTokenizer.from_pretrained(name)(text, verbose=False)["input_ids"]


def distilgpt2(lora=False):
    """82 million weights, or adapters of rank 8 on them. 4 x 32 tokens of Python's help."""
    from transformers import AutoModelForCausalLM

    torch.manual_seed(0)
    name = "distilbert/distilgpt2"
    model = AutoModelForCausalLM.from_pretrained(name, use_cache=False)
    if lora:
        from peft import LoraConfig, get_peft_model

        adapters = LoraConfig(r=8, target_modules=["c_attn"], fan_in_fan_out=True)
        model = get_peft_model(model, adapters)
    draw = _next_token(_tokens(name, TEXT), 4, 32)
    return _workload(Logits(model), draw, 5e-4 if lora else 5e-5, 300)


def minilm():
    """23 million weights. Which of the four longest help topics are 32 tokens from? 16 a batch."""
    from transformers import AutoModelForSequenceClassification

    torch.manual_seed(0)
    name = "sentence-transformers/all-MiniLM-L6-v2"
    model = AutoModelForSequenceClassification.from_pretrained(name, num_labels=4)
    texts = sorted(set(topics.values()), key=len)[-4:]
    windows = [torch.tensor(_tokens(name, text)).unfold(0, 32, 4) for text in texts]
    labels = torch.cat([torch.full((len(rows),), i) for i, rows in enumerate(windows)])
    return _workload(Logits(model), sampler(torch.cat(windows), labels, 16, seed=0), 2e-5, 300)


def llama(width=128, depth=4, length=32):
    """0.9 million weights, from scratch. 8 x 32 bytes of Python's help."""
    from transformers import LlamaConfig, LlamaForCausalLM

    torch.manual_seed(0)
    sizes = {"hidden_size": width, "intermediate_size": 3 * width, "num_hidden_layers": depth}
    config = LlamaConfig(vocab_size=256, num_attention_heads=4, use_cache=False, **sizes)
    draw = _next_token(list(TEXT.encode()), 8, length)
    return _workload(Logits(LlamaForCausalLM(config)), draw, 1e-3, 3000)


class Residual(nn.Module):
    def __init__(self, before, after, stride):
        super().__init__()
        self.conv1 = nn.Conv2d(before, after, 3, stride, 1, bias=False)
        self.conv2 = nn.Conv2d(after, after, 3, 1, 1, bias=False)
        self.bn1, self.bn2 = nn.BatchNorm2d(after), nn.BatchNorm2d(after)
        shortcut = [nn.Conv2d(before, after, 1, stride, bias=False), nn.BatchNorm2d(after)]
        self.downsample = nn.Sequential(*shortcut * (before != after))

    def forward(self, x):
        inner = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu()))
        return (inner + self.downsample(x)).relu()


class ResNet(nn.Module):
    """Two blocks a stage, under timm's names: timm itself needs torchvision."""

    def __init__(self, widths, *, large_stem):
        super().__init__()
        stem = (7, 2, 3) if large_stem else (3, 1, 1)
        self.conv1, self.bn1 = nn.Conv2d(3, widths[0], *stem, bias=False), nn.BatchNorm2d(widths[0])
        self.pool = nn.MaxPool2d(3, 2, 1) if large_stem else nn.Identity()
        self.stages = [f"layer{i}" for i in range(1, len(widths) + 1)]
        for name, before, after in zip(self.stages, [widths[0], *widths], widths, strict=False):
            first = Residual(before, after, 1 if before == after else 2)
            self.add_module(name, nn.Sequential(first, Residual(after, after, 1)))
        self.fc = nn.Linear(widths[-1], 10)

    def forward(self, x):
        x = self.pool(self.bn1(self.conv1(x)).relu())
        for name in self.stages:
            x = getattr(self, name)(x)
        return self.fc(x.mean((2, 3)))


def _digits(side, size):
    """Resized a batch at a time, or the whole set would count as training's memory."""
    rows = sampler(*mnist(), size, seed=0)

    def draw():
        images, labels = rows()
        return F.interpolate(images, side, mode="bilinear").repeat(1, 3, 1, 1), labels

    return draw


def resnet18():
    """11 million weights from ImageNet, with a new head. 16 MNIST digits of 64 x 64."""
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file

    torch.manual_seed(0)
    model = ResNet([64, 128, 256, 512], large_stem=True)
    weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
    model.load_state_dict(weights | model.fc.state_dict(prefix="fc."))
    return _workload(model, _digits(64, 16), 1e-4, 300)


def small_resnet(widths=(16, 32, 64)):
    """175,000 weights with BatchNorm, from scratch. 32 MNIST digits of 16 x 16."""
    torch.manual_seed(0)
    return _workload(ResNet(widths, large_stem=False), _digits(16, 32), 1e-3, 3000)


MODELS = {
    "distilgpt2": distilgpt2,
    "distilgpt2-lora": partial(distilgpt2, lora=True),
    "minilm": minilm,
    "resnet18": resnet18,
    "llama": llama,
    "small-resnet": small_resnet,
}
QUICK = {"tiny-llama": partial(llama, 16, 1, 4)}


def is_large(model):
    """Whether runs on it must be kept short."""
    return sum(p.numel() for p in model.parameters()) > 5 * 10**6


def chosen(options):
    """The models that the command line asks for, each as a function that makes it."""
    names = options.models or (QUICK if options.quick else MODELS)
    return {name: lambda name=name: (MODELS | QUICK)[name]().to(options.device) for name in names}
