"""The factors that a forecast starts from, where gaps leave some of them uncertain."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._factor.missing.gaussian import GapModel, weigh
from torchtfm._forecast import tuning
from torchtfm._linalg.least_squares import posterior
from torchtfm._linalg.modes import Loadings, common_component, multiply_modes
from torchtfm._series.block import Block
from torchtfm._series.series import Series
from torchtfm._timeseries.ragged_edge import LONGEST_EDGE, filter_step
from torchtfm._timeseries.smoothing import interpolated


class FactorsWithGaps(NamedTuple):
    """Factors are (batch, T, r_1 ... r_K), on the given loadings."""

    values: Tensor  # Interpolated at the times that are not sure.
    is_sure: Tensor  # (batch, T)
    edge: Tensor  # The last time points' cells.
    model: GapModel
    turn: Tensor  # From the factors of the model, which has its own rotation, to ours.

    @classmethod
    def of(cls, series: Series, loadings: Loadings) -> FactorsWithGaps:
        model = weigh(series, loadings)
        rank = [loading.shape[-1] for loading in loadings]
        size = model.variances[0].numel()
        eye = torch.eye(size, dtype=series.like.dtype, device=series.like.device)
        turns = [own.mT @ given for own, given in zip(model.loadings, loadings, strict=True)]
        turn = multiply_modes(eye.view(size, *rank).expand(series.batch_size, size, *rank), turns)
        turn = turn.flatten(2)
        least = model.posterior(torch.zeros_like(series.center[:, None]))[1]

        def rows(block: Block) -> Tensor:
            centred = block.centred()
            means, posterior_variance = model.posterior(centred)
            is_whole = ~centred.isnan().flatten(2).any(2, True)
            plain = multiply_modes(centred.nan_to_num(0), loadings).flatten(2)
            room = (model.variances[:, None] - least).clamp_min(1e-30)
            gained = (posterior_variance - least) / room
            is_sure = gained.flatten(2).mean(2, True) < tuning.UNCERTAIN_SHARE
            return torch.cat([plain.where(is_whole, means.flatten(2) @ turn), is_sure], 2)

        found = series.joined(series.collect(rows, series.slab_length()))
        values, is_sure = found[..., :-1], found[..., -1] > 0
        # With hardly any sure time, the uncertain ones are all there is to go on.
        is_sure = is_sure | (is_sure.sum(1, True) < series.n_times / 4)
        observed = is_sure[:, None].expand(-1, size, -1).flatten(0, 1)
        lines = interpolated(values.mT.flatten(0, 1), observed).view(series.batch_size, size, -1).mT
        return cls(lines, is_sure, series.last(min(LONGEST_EDGE, series.n_times)), model, turn)

    def filtered(self, step: Callable[[Tensor], Tensor], shocks: Tensor, warm_up: int) -> Tensor:
        """The factors, with each late gappy time forecast by `step` and then updated by its cells.

        `shocks` are the errors of `step`, from which its variance is taken.
        """
        model, values = self.model, self.values
        length, shape = values.shape[1], model.variances.shape
        one_step = (shocks @ self.turn.mT).square().mean(1).view(shape) + 1e-6 * model.variances
        posterior_variance = torch.zeros_like(one_step)

        def measure(factors: Tensor) -> Tensor:
            turned = (factors @ self.turn.mT).view(-1, 1, *shape[1:])
            return common_component(turned, model.loadings)

        def gain(innovations: Tensor, observed: Tensor) -> Tensor:
            nonlocal posterior_variance
            prior = (posterior_variance + one_step).minimum(model.variances)
            weights = observed / model.noise[:, None]
            moves, posterior_variance = posterior(innovations, weights, model.loadings, prior)
            return moves.flatten(2) @ self.turn

        has_gaps = self.edge.isnan().flatten(2).any(2)
        # Up to the last sure time before the end, interpolation knows better than a filter.
        is_open = has_gaps & (self.is_sure[:, -has_gaps.shape[1] :].flip(1).cumsum(1).flip(1) <= 1)
        for index in is_open.any(0).nonzero()[:, 0].tolist():
            time, cells = length - has_gaps.shape[1] + index, self.edge[:, index, None]
            if time < warm_up:
                continue
            chosen = is_open[:, index, None, None]
            update = filter_step(step(values[:, :time]), cells, gain, measure)
            posterior_variance = (posterior_variance.flatten(1) * chosen[:, 0]).view(shape)
            update = update.where(chosen, values[:, time, None])
            values = torch.cat([values[:, :time], update, values[:, time + 1 :]], 1)
        return values
