"""Stochastic EM (Celeux and Diebolt, 1985) for the Gaussian process of one folding."""

import functools
from collections.abc import Iterator

import torch
from numpy.random import Generator
from torch import Tensor

from torchtfm._impute import tuning
from torchtfm._impute.foldings import Folding
from torchtfm._impute.spectral_gp import SpectralGP
from torchtfm._timeseries.parts import in_parts


class StochasticEM:
    """Each round fits the process to a completed panel, and then draws the gaps anew from it.

    It takes and gives (series, T) panels, of which the process explains all but `seasonal`.
    A panel that it gives is overwritten by the next call.
    """

    def __init__(self, folding: Folding, start: Tensor, seasonal: Tensor, rng: Generator) -> None:
        """Overwrites `start`."""
        self._folding, self._length, self._rng = folding, start.shape[1], rng
        has_means = folding.has_seasonal_means and not folding.has_cycle_mode
        self._offset = seasonal if has_means else start.new_zeros(len(start), 1)
        self._draw = folding.laid_out(start.sub_(self._offset))
        self._mean, self._gaps = self._draw.clone(), torch.ones_like(self._draw)

    @functools.cached_property
    def _gp(self) -> SpectralGP:
        return SpectralGP(self._draw, self._folding.regularization)

    def observe(self, z: Tensor, observed: Tensor) -> None:
        for gaps, draw, mean, known, offset, is_observed in self._folding.aligned(
            [self._gaps, self._draw, self._mean], [z, self._offset.expand_as(z), observed]
        ):
            gaps.copy_(~is_observed)
            torch.where(is_observed, known, draw.add_(offset), out=draw).sub_(offset)
            torch.where(is_observed, draw, mean, out=mean)

    def warm_up(self) -> None:
        """A round with few directions and no draw, so that a poor start does not teach itself."""
        self._maximize(tuning.FIRST_DIRECTIONS)
        self._mean.copy_(self._gp.condition(self._draw, self._gaps, tuning.WARM_SOLVE))

    def advance(self) -> Tensor:
        """One round. Gives the conditional mean under the process that it fitted."""
        self._maximize(tuning.MOST_DIRECTIONS)
        self._gp.condition(self._draw, self._gaps, tuning.WARM_SOLVE, self._rng)
        self._gp.condition(self._mean, self._gaps, tuning.MEAN_SOLVE)
        return self._folding.as_rows(self._mean, self._length, self._gp.scratch).add_(self._offset)

    def variance(self) -> Tensor:
        """Each series' conditional variance, averaged over its gaps."""
        draw, mean, gaps = (
            v.view(len(self._offset), -1) for v in (self._draw, self._mean, self._gaps)
        )
        return _squared_distance(draw, mean) / gaps.sum(1, True).clamp_min(1)

    def deviations(self, observed: Tensor, rng: Generator) -> Iterator[Tensor]:
        """Endless independent draws, less their mean, given the cells `observed`."""
        gaps = torch.ones_like(self._gaps)
        for part, is_observed in self._folding.aligned([gaps], [observed]):
            part.copy_(~is_observed)
        self._gp.precondition(gaps, rng)
        while True:
            drawn = self._gp.condition(torch.zeros_like(gaps), gaps, tuning.COLD_SOLVE, rng)
            yield self._folding.as_rows(drawn, self._length, self._gp.scratch)

    def _maximize(self, directions: int) -> None:
        if self._folding.has_cycle_mode:
            # The data were centred on the cells seen, which misplaces a series that starts late.
            shift = self._draw.view(len(self._offset), -1).mean(1, True)
            self._offset = self._offset + shift
            for data in (self._draw, self._mean):
                data.view(len(shift), -1).sub_(shift)
        self._gp.fit(self._draw, self._gaps, directions)
        self._gp.precondition(self._gaps, self._rng)


@in_parts
def _squared_distance(these: Tensor, those: Tensor) -> Tensor:
    return (these - those).square_().sum(1, True)
