"""Times the three main calls on each device, with the kernels and in plain PyTorch."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import has_float64
from torchtfm._bench.measuring import median_seconds, sample, seasonal_sample
from torchtfm._factor.fit import fit
from torchtfm._forecast.ensemble.fit import fit_dynamics
from torchtfm._forecast.predict import forecast
from torchtfm._impute.impute import impute
from torchtfm.ops._dispatch import use_backend

_BACKENDS = ("auto", "reference")


class Plan(NamedTuple):
    fits: Sequence[tuple[int, ...]]
    panels: Sequence[tuple[int, ...]]
    least_rounds: int
    budget: float  # Seconds, for each row.


FULL = Plan(
    [(100, 40, 40), (200, 20, 20, 20), (500, 200, 200)], [(336, 24, 20), (672, 40, 30)], 3, 2.0
)
QUICK = Plan([(40, 9, 7)], [(48, 4, 3)], 1, 0.0)


class Task(NamedTuple):
    name: str
    x: Tensor
    run: Callable[[Tensor], Any]
    outcome: Callable[[Tensor, Any], Tensor]  # What two devices should agree on.


class Timing(NamedTuple):
    seconds: list[float]  # For each device: as the package runs by default, then in plain PyTorch.
    difference: float  # Of the last device's outcome from the first's, over its size.


def tasks(plan: Plan, devices: Sequence[torch.device]) -> Iterator[Task]:
    dtypes = [torch.float32, torch.float64][: 1 + all(map(has_float64, devices))]
    for x in map(sample, plan.fits):
        yield from (Task("fit", x.to(dtype), _fit, _projectors) for dtype in dtypes)
    for shape in plan.panels:
        x = seasonal_sample(*shape).float()
        gappy = x.masked_fill(torch.rand(shape) < 0.2, torch.nan)
        yield Task("impute", gappy, _impute, lambda x, filled: filled[x.isnan()])
        yield Task("fit_dynamics", x, _fit_dynamics, lambda x, model: forecast(x, model, 24))


def measure(task: Task, devices: Sequence[torch.device], plan: Plan) -> Timing:
    def run(x: Tensor, backend: str) -> Any:
        with use_backend(backend):
            return task.run(x)

    runs, outcomes = [], []
    for device in devices:
        x = task.x.to(device)
        # This is the warm-up too, which loads code, fills the allocator and autotunes the kernels.
        results = [run(x, backend) for backend in _BACKENDS]
        outcomes.append(task.outcome(x, results[0]).cpu())
        runs += [(functools.partial(run, x, backend), device) for backend in _BACKENDS]
    difference = float((outcomes[-1] - outcomes[0]).norm() / outcomes[0].norm())
    return Timing(median_seconds(runs, plan.least_rounds, plan.budget), difference)


def _fit(x: Tensor) -> Any:
    return fit(x, generator=torch.Generator().manual_seed(0), progress=False)


def _impute(x: Tensor) -> Any:
    return impute(x, generator=torch.Generator().manual_seed(0), progress=False)


def _fit_dynamics(x: Tensor) -> Any:
    return fit_dynamics(x, progress=False)


def _projectors(_: Tensor, model: Any) -> Tensor:
    return torch.cat([(loading.cpu() @ loading.cpu().T).flatten() for loading in model.loadings])
