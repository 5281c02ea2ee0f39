"""The cells of the study: how each draws its data, and what is run on them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import torch

import torchtfm as tfm
from benchmarks.measure import label

SETTINGS = ("Ia", "Ib", "IIa", "IIb", "IIIa", "IIIb")
SIZES = ((100, 40, 40), (200, 40, 40), (200, 80, 80), (200, 20, 20, 20))
METHODS = (
    "full_sum",
    "max_ratio",
    "pre_averaging",
    "iterative_projection",
    "hosvd",
    "hooi",
    "tipup",
    "itipup",
    "topup",
    "itopup",
    "whitened",
)
RULES = ("bootstrap", "ratio", "ic", "contrast")
_ROBUST = ("hooi", "huber", "truncated")


@dataclasses.dataclass(frozen=True)
class Cell:
    draw: Callable[..., tfm.Simulation]
    methods: tuple[str, ...] = ()
    rules: tuple[str, ...] = ()
    seeds_of: str | None = None  # Another cell, whose draws this one repeats before changing them.


def paper_cell(setting: str, size: tuple[int, ...]) -> str:
    return f"{setting}, {label(size)}"


def _setting(name: str, n_times: int, *dims: int, df: float | None = None) -> Callable:
    return functools.partial(tfm.simulate_setting, name, n_times, dims, df=df)


def _diagonal_core(generator: torch.Generator) -> tfm.Simulation:
    """The factors are orthogonal in every mode, so projection on one hides the rest."""
    data = tfm.simulate(100, (40, 40), 3, generator=generator)
    left, right = (torch.linalg.qr(a)[0] * a.norm(dim=0) for a in data.loadings)
    factors = data.factors * torch.eye(3)
    x = data.mean + left @ factors @ right.T + data.noise
    return dataclasses.replace(data, x=x, factors=factors, loadings=(left, right))


def _pure_noise(generator: torch.Generator, noise: str, memory: float = 0.0) -> tfm.Simulation:
    data = tfm.simulate(100, (40, 40), noise=noise, generator=generator)
    x = data.noise.clone()
    for t in range(1, len(x)):
        x[t] += memory * x[t - 1]
    return dataclasses.replace(data, x=x, factors=data.factors[:, :0, :0])


def _with_spikes(generator: torch.Generator) -> tfm.Simulation:
    data = tfm.simulate_setting("Ia", generator=generator)
    hit = torch.rand(data.x.shape, generator=generator) < 0.01
    return dataclasses.replace(data, x=data.x + 100 * hit)


PAPER_CELLS = {
    paper_cell(setting, size): Cell(_setting(setting, *size), METHODS, RULES)
    for size in SIZES
    for setting in SETTINGS
}
RANK_CELLS = {
    name: Cell(draw, rules=RULES)
    for name, draw in {
        "ranks (2, 5), 100 x 40 x 40": functools.partial(tfm.simulate, 100, (40, 40), (2, 5)),
        "ranks (1, 2, 3), 100 x 15 x 12 x 10": functools.partial(
            tfm.simulate, 100, (15, 12, 10), (1, 2, 3)
        ),
        "diagonal core of rank 3": _diagonal_core,
        "Ia, 200 x 10 x 10": _setting("Ia", 200, 10, 10),
        "Ia, 100 x 10 x 10": _setting("Ia", 100, 10, 10),
        "IIb, 200 x 10 x 10": _setting("IIb", 200, 10, 10),
        "Ia with t(3) innovations": _setting("Ia", 100, 40, 40, df=3),
        "IIIb with t(3) innovations": _setting("IIIb", 100, 40, 40, df=3),
        "no factor, white noise": functools.partial(_pure_noise, noise="independent"),
        "no factor, AR(1) noise": functools.partial(_pure_noise, noise="independent", memory=0.8),
        "no factor, the paper's noise": functools.partial(_pure_noise, noise="correlated"),
    }.items()
}
LOADING_CELLS = {
    "independent noise": Cell(
        functools.partial(tfm.simulate, 100, (40, 40), noise="independent"),
        ("iterative_projection", "hooi", "whitened"),
    ),
    "Ia": Cell(_setting("Ia", 100, 40, 40), _ROBUST),
    "Ia, 1% of cells shifted by 100": Cell(_with_spikes, _ROBUST, seeds_of="Ia"),
}
CELLS = PAPER_CELLS | RANK_CELLS | LOADING_CELLS
