"""Random vectors, drawn cheaply on any device."""

from __future__ import annotations

import math
from functools import cache

import torch


def rademacher(
    shape: tuple[int, ...], generator: torch.Generator, dtype: torch.dtype
) -> torch.Tensor:
    """Independent signs on the generator's device, eight from each random byte."""
    count, device = math.prod(shape), generator.device
    codes = torch.randint(
        256, (-(-count // 8),), generator=generator, device=device, dtype=torch.int32
    )
    return _sign_table(dtype, device).index_select(0, codes).view(-1)[:count].view(shape)


def noise(
    shape: tuple[int, int], size: int, generator: torch.Generator, dtype: torch.dtype
) -> torch.Tensor:
    """Rows of about unit length in `size` coordinates. Unlike signs, they miss no direction."""
    reach = math.sqrt(3 / size)
    rows = torch.empty(shape, dtype=dtype, device=generator.device)
    return rows.uniform_(-reach, reach, generator=generator)


@cache
def _sign_table(dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    with torch.inference_mode(False):
        bits = torch.arange(256, device=device)[:, None] >> torch.arange(8, device=device)
        return (2 * (bits & 1) - 1).to(dtype)
