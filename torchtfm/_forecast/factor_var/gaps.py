"""The factors that a forecast starts from, where gaps leave some of them in doubt."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._factor.missing.factors import posterior
from torchtfm._factor.missing.gaussian import GapModel, weigh
from torchtfm._linalg.modes import Loadings, common_component, multiply_modes
from torchtfm._series.block import Block
from torchtfm._series.series import Series
from torchtfm._timeseries.seasonality.means import interpolated

_EDGE = 32
_DOUBT = 0.1  # Of a factor's variance, beyond what a complete time point leaves.


class GappyFactors(NamedTuple):
    """Factors are (members, T, r_1 ... r_K), on the given loadings."""

    values: Tensor  # Lines are drawn across the times that are not sure.
    is_sure: Tensor  # (members, T)
    edge: Tensor  # The last time points' cells.
    model: GapModel
    turn: Tensor  # From the factors of the model, which has its own rotation, to ours.

    @classmethod
    def of(cls, series: Series, loadings: Loadings) -> GappyFactors:
        model = weigh(series, loadings)
        rank = [loading.shape[-1] for loading in loadings]
        size = model.variances[0].numel()
        eye = torch.eye(size, dtype=series.like.dtype, device=series.like.device)
        turns = [own.mT @ given for own, given in zip(model.loadings, loadings, strict=True)]
        turn = multiply_modes(eye.view(size, *rank).expand(series.members, size, *rank), turns)
        turn = turn.flatten(2)
        least = model.posterior(torch.zeros_like(series.center[:, None]))[1]

        def rows(block: Block) -> Tensor:
            centred = block.centred()
            means, doubts = model.posterior(centred)
            is_whole = ~centred.isnan().flatten(2).any(2, True)
            plain = multiply_modes(centred.nan_to_num(0), loadings).flatten(2)
            gained = (doubts - least) / (model.variances[:, None] - least).clamp_min(1e-30)
            is_sure = gained.flatten(2).mean(2, True) < _DOUBT
            return torch.cat([plain.where(is_whole, means.flatten(2) @ turn), is_sure], 2)

        found = series.joined(series.collect(rows, series.slab_length()))
        values, is_sure = found[..., :-1], found[..., -1] > 0
        # With hardly any sure time, the doubtful ones are all there is to go on.
        is_sure = is_sure | (is_sure.sum(1, True) < series.n_times / 4)
        seen = is_sure[:, None].expand(-1, size, -1).flatten(0, 1)
        lines = interpolated(values.mT.flatten(0, 1), seen).view(series.members, size, -1).mT
        return cls(lines, is_sure, series.last(min(_EDGE, series.n_times)), model, turn)

    def filtered(self, step: Callable[[Tensor], Tensor], shocks: Tensor, warm_up: int) -> Tensor:
        """The factors, with each late gappy time forecast by `step` and then moved by its cells.

        `shocks` are the errors of `step`, from which its variance is taken.
        """
        model, values = self.model, self.values
        length, shape = values.shape[1], model.variances.shape
        one_step = (shocks @ self.turn.mT).square().mean(1).view(shape) + 1e-6 * model.variances
        doubts = torch.zeros_like(one_step)
        has_gaps = self.edge.isnan().flatten(2).any(2)
        # Up to the last sure time before the end, the lines know better than a filter.
        is_open = has_gaps & (self.is_sure[:, -has_gaps.shape[1] :].flip(1).cumsum(1).flip(1) <= 1)
        for index in is_open.any(0).nonzero()[:, 0].tolist():
            time, cells = length - has_gaps.shape[1] + index, self.edge[:, index, None]
            if time < warm_up:
                continue
            expected = step(values[:, :time])
            common = common_component(
                (expected @ self.turn.mT).view(-1, 1, *shape[1:]), model.loadings
            )
            seen, variances = ~cells.isnan(), (doubts + one_step).minimum(model.variances)
            surprise = (cells - common).where(seen, 0)
            moves, left = posterior(
                surprise, seen / model.noise[:, None], model.loadings, variances
            )
            chosen = is_open[:, index, None, None]
            doubts = (left.flatten(1) * chosen[:, 0]).view(shape)
            update = (expected + moves.flatten(2) @ self.turn).where(chosen, values[:, time, None])
            values = torch.cat([values[:, :time], update, values[:, time + 1 :]], 1)
        return values
