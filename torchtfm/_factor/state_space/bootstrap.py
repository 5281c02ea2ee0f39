"""The parametric bootstrap of a `StateSpace` (Stoffer and Wall, 1991, with Gaussian draws)."""

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._base.progress import Progress
from torchtfm._estimation.problem import Stopping
from torchtfm._factor.state_space.em import Iterate, maximize
from torchtfm._factor.state_space.loadings import FreeLoadings, KroneckerLoadings, Structure
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._factor.state_space.smoothed import Smoothed
from torchtfm._factor.state_space.smoother import smooth
from torchtfm._factor.state_space.system import Observations, System
from torchtfm._linalg.eigen import square_root


def refits(
    x: Tensor,
    model: StateSpace,
    count: int,
    stopping: Stopping,
    rng: np.random.Generator,
    bar: Progress,
) -> list[System]:
    """Fits to series drawn with the gaps of `x`, in the model's units and its factors' basis.

    Wild values become gaps too, as the fit learnt next to nothing from them.
    """
    found = Smoothed.quietly(x, model)
    posterior, model = found.posterior, found.model
    data, truth = posterior.data, posterior.system
    is_gap = ~data.is_seen | (data.volatility.cells > 1)
    # EM's floor on the noise presumes standardised series.
    spreads = torch.ones_like(truth.noise) if model._spreads is None else model._spreads.flatten()
    start = truth._replace(
        loadings=truth.loadings / spreads[:, None], noise=truth.noise / spreads**2
    )
    structure: Structure = KroneckerLoadings(model.loadings, 1 / spreads)
    if model.structure == "free":
        structure = FreeLoadings.of(start.loadings, data.counts)
    systems = []
    for path in _paths(truth, len(x), count, rng).unbind(1):
        noise = sent(rng.standard_normal(is_gap.shape), path) * truth.noise.sqrt()
        rows = ((posterior.common(path) + noise) / spreads).masked_fill_(is_gap, torch.nan)
        first = Iterate.of(structure, smooth(start, Observations.of(rows, data.aggregation)))
        first = first._replace(least_noise=first.least_noise.minimum(start.noise))
        system = _aligned(maximize(first, stopping, Progress(False)).last.posterior.system, start)
        systems.append(system._replace(loadings=system.loadings * spreads[:, None]))
        bar.advance(1)
    return systems


def _paths(system: System, n_times: int, count: int, rng: np.random.Generator) -> Tensor:
    """(path, count, r)."""

    def normal(covariance: Tensor, *shape: int) -> Tensor:
        white = sent(rng.standard_normal((*shape, len(covariance))), covariance)
        return white @ square_root(covariance[None])[0]

    path = list(normal(system.initial_covariance, count).split(system.size, 1))
    for shock in normal(system.shocks, n_times, count):
        path.append(torch.cat(path[-system.lags :], 1) @ system.transition.T + shock)
    return torch.stack(path)


def _aligned(system: System, reference: System) -> System:
    """The same model, with the factors whose loadings lie nearest to the reference's."""
    weighed = system.loadings.T / reference.noise
    turn = torch.linalg.solve_ex(weighed @ system.loadings, weighed @ reference.loadings)[0]
    back = torch.linalg.inv_ex(turn)[0]
    return system._replace(
        loadings=system.loadings @ turn,
        transition=back @ system.transition @ torch.block_diag(*[turn] * system.lags),
        shocks=back @ system.shocks @ back.T,
    )
