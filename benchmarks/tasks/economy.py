"""A made-up economy: monthly indicators by country, with quarterly growth as the last one."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

GROWTH = np.array([1, 2, 3, 2, 1]) / 3
SLOW = {-1: "growth"}
WILD_KINDS = "noise", "shocks", "crash", "scaled", "some series"
_BURN_IN = 60


class Economy(NamedTuple):
    truth: Tensor  # (T, d_1, ..., d_K). The last row of the last mode has a value at every time.
    x: Tensor  # What is ever published.
    factors: Tensor

    def vintage(self, end: int) -> Tensor:
        """The first rows, with lags of up to two months, and without the last quarter."""
        cells = self.x[0].numel()
        lags = (torch.arange(cells) % 7 % 3).view_as(self.x[0]).clone()
        lags[..., -1] = 2
        times = torch.arange(end).view(-1, *[1] * lags.ndim)
        return self.x[:end].masked_fill(times >= end - lags, torch.nan)


def economy(
    n_times: int,
    dims: tuple[int, ...],
    rank: tuple[int, ...],
    seed: int,
    *,
    kronecker: bool = True,
    noise: float = 1.0,
    missing: float = 0.05,
    wild: str | None = None,
    wild_times: slice = slice(0),
) -> Economy:
    """Each series has its own mean, unit and noise. A quarter adds up its months' noise too.

    In the wild times there is ten times the "noise" or the "shocks"; or a "crash" and rebound that
    ignore the loadings; or all is "scaled" by ten; or "some series" jump.
    """
    rng, other = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    size, count, length = math.prod(rank), math.prod(dims), n_times + _BURN_IN
    modes = [rng.normal(size=shape) for shape in zip(dims, rank, strict=True)]
    loadings = functools.reduce(np.kron, modes) if kronecker else rng.normal(size=(count, size))
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    transition = turn * rng.uniform(0.3, 0.85, size) @ turn.T
    factors = rng.normal(size=(length, size)) * 0.75 / size**0.5
    errors = rng.normal(size=(length, count)) * noise * rng.uniform(0.5, 1.2, count)
    if wild in ("shocks", "noise"):
        (factors if wild == "shocks" else errors)[_BURN_IN:][wild_times] *= 10
    for time in range(1, length):
        factors[time] += transition @ factors[time - 1]
    cells = factors @ loadings.T + errors
    spell, spread = cells[_BURN_IN:][wild_times], cells.std(0)
    if wild == "crash":
        path = np.resize([-8, -20, 12, 10, 4, 2, 1, 1, -3, 1], len(spell))
        spell += path[:, None] * spread * other.uniform(0.3, 1.5, count)
    elif wild == "scaled":
        spell *= 10
    elif wild == "some series":
        spell += 12 * spread * other.normal(size=spell.shape) * (other.random(count) < 0.3)
    cells = cells.reshape(length, *dims)
    cells[..., -1] = sum(w * np.roll(cells[..., -1], lag, 0) for lag, w in enumerate(GROWTH))
    truth = (cells[_BURN_IN:] + 3 * rng.normal(size=dims)) * np.exp(rng.normal(size=dims))
    is_gap = rng.random(truth.shape) < missing
    is_gap[..., -1] = (np.arange(n_times) % 3 != 2).reshape(-1, *[1] * (len(dims) - 1))
    parts = truth, np.where(is_gap, np.nan, truth), factors[_BURN_IN:]
    return Economy(*map(torch.from_numpy, parts))
