"""Factor models whose loadings change, or are no Kronecker product, and some that only seem so."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

import torchtfm as tfm

NOISES = "white", "AR(1), uneven", "the paper's", "neighbours"
NUISANCES = "nothing", "factors doubled", "all doubled", "one factor doubled", "3 wild times"


class Parts(NamedTuple):
    factors: np.ndarray  # (T, r_1, ..., r_K)
    loadings: list[np.ndarray]
    noise: np.ndarray


def _persistent(slopes: np.ndarray, n_times: int, rng: np.random.Generator) -> np.ndarray:
    rows = rng.standard_normal((n_times, *slopes.shape))
    for time in range(1, n_times):
        rows[time] = slopes * rows[time - 1] + np.sqrt(1 - slopes**2) * rows[time]
    return rows


def parts_of(
    shape: tuple[int, ...], rank: tuple[int, ...], noise: str, rng: np.random.Generator
) -> Parts:
    """The last two kinds of noise, and their factors, are those of `simulate`."""
    n_times, *dims = shape
    loadings = [rng.uniform(-2, 2, pair) for pair in zip(dims, rank, strict=True)]
    if noise in NOISES[2:]:
        options = {"noise": "neighbours", "correlation": 0.5} if noise == "neighbours" else {}
        generator = torch.Generator().manual_seed(int(rng.integers(1 << 31)))
        truth = tfm.simulate(n_times, dims, rank, generator=generator, **options)
        return Parts(truth.factors.numpy(), loadings, truth.noise.numpy())
    is_uneven = noise != "white"
    errors = _persistent(rng.uniform(0, 0.8, dims) * is_uneven, n_times, rng)
    errors *= 2 + is_uneven * rng.uniform(-1, 1, dims)
    return Parts(_persistent(np.full(rank, 0.6), n_times, rng), loadings, errors)


def common(factors: np.ndarray, loadings: list[np.ndarray]) -> np.ndarray:
    for loading in loadings:
        factors = np.tensordot(factors, loading, (1, 1))
    return factors


def without_a_break(parts: Parts, nuisance: str, rng: np.random.Generator) -> np.ndarray:
    factors, loadings, noise = parts.factors.copy(), parts.loadings, parts.noise.copy()
    start = int(len(noise) * rng.uniform(0.3, 0.7))
    if nuisance.endswith("doubled"):
        factors[start:, : 1 if nuisance.startswith("one") else None] *= 2
        noise[start:] *= 2 if nuisance.startswith("all") else 1
    x = common(factors, loadings) + noise
    if nuisance == "3 wild times":  # Together or apart, and from plain to blatant.
        times = start + np.arange(3) if rng.random() < 0.5 else rng.choice(len(x), 3, replace=False)
        x[times] += rng.uniform(2, 20) * x.std() * rng.standard_normal(x[times].shape)
    return x


def with_a_break(parts: Parts, rng: np.random.Generator) -> tuple[np.ndarray, int, int]:
    """Also the break's time, and the mode whose loadings are drawn anew."""
    start, mode = (
        int(len(parts.noise) * rng.uniform(0.25, 0.75)),
        int(rng.integers(len(parts.loadings))),
    )
    later = list(parts.loadings)
    later[mode] = rng.uniform(-2, 2, later[mode].shape)
    stretches = common(parts.factors[:start], parts.loadings), common(parts.factors[start:], later)
    return np.concatenate(stretches) + parts.noise, start, mode


def with_a_free_part(parts: Parts, size: float, rng: np.random.Generator) -> np.ndarray:
    """The loadings gain a matrix with no structure, whose norm is `size` times theirs."""
    free = rng.standard_normal((parts.factors[0].size, parts.noise[0].size))
    free *= size * math.prod(map(np.linalg.norm, parts.loadings)) / np.linalg.norm(free)
    extra = (parts.factors.reshape(len(parts.noise), -1) @ free).reshape(parts.noise.shape)
    return common(parts.factors, parts.loadings) + extra + parts.noise


def with_main_effects(parts: Parts, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Also the first mode's effects."""
    loadings, shape = [a - a.mean(0) for a in parts.loadings], parts.noise.shape
    x, effects = common(parts.factors, loadings) + parts.noise, []
    for mode, size in enumerate(shape[1:]):
        effects.append(_persistent(np.full(size, 0.5), shape[0], rng))
        x += np.expand_dims(effects[-1], [k + 1 for k in range(len(shape) - 1) if k != mode])
    return x, effects[0] - effects[0].mean(1, keepdims=True)
