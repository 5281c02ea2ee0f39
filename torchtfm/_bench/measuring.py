"""Made-up series, and how long a call on them takes."""

import statistics
import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtfm._datasets.simulation import simulate


def sample(shape: Sequence[int]) -> Tensor:
    """A strong and a weak factor in each mode, in white noise."""
    return simulate(shape[0], shape[1:], weakness=(0, 0.2), noise="independent", noise_scale=2).x


def seasonal_sample(length: int, *dims: int) -> Tensor:
    daily = torch.sin(torch.arange(length) * (torch.pi / 12)).view(-1, *[1] * len(dims))
    return simulate(length, dims, 2, noise="independent").x + 3 * daily * torch.rand(dims)


def seconds(run: Callable[[], object], device: torch.device) -> float:
    """Of one call, with the work that it queues on a GPU, and without any queued before it."""
    _drain(device)
    start = time.perf_counter()
    run()
    _drain(device)
    return time.perf_counter() - start


def _drain(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def median_seconds(
    runs: Sequence[tuple[Callable[[], object], torch.device]], least_rounds: int, budget: float
) -> list[float]:
    """The calls, all warmed up, run in turn, so that a busy spell slows them alike."""
    rounds: list[list[float]] = []
    while len(rounds) < least_rounds or sum(map(sum, rounds)) < budget:
        rounds.append([seconds(run, device) for run, device in runs])
    return [statistics.median(times) for times in zip(*rounds, strict=True)]
