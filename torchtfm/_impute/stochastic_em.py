"""Stochastic EM for one view: learn the field from a completed panel, then draw its gaps anew."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import torch
from numpy.random import Generator
from torch import Tensor

from torchtfm._impute.foldings import View
from torchtfm._impute.spectral_gp import Field
from torchtfm._impute.stopping import Effort
from torchtfm._timeseries.parts import in_parts

_FIRST_DIRECTIONS = 4
_MOST_DIRECTIONS = 256
# A round starts from the last one's answer, but a deviation starts from nothing.
_DRAW = Effort(13, 0.04)
_MEAN = Effort(10, 0.04)
_DEVIATION = Effort(40, 0.002)


class Chain:
    """Takes and gives (series, T) panels, of which the field explains all but `profile`.

    A panel that it gives is overwritten by the next call.
    """

    def __init__(self, view: View, start: Tensor, profile: Tensor, rng: Generator) -> None:
        """Overwrites `start`."""
        self._view, self._length, self._rng = view, start.shape[1], rng
        self._offset = start.new_zeros(len(start), 1) if view.learns_cycles else profile
        self._draw = view.laid_out(start.sub_(self._offset))
        self._mean, self._gaps = self._draw.clone(), torch.ones_like(self._draw)

    @functools.cached_property
    def _field(self) -> Field:
        return Field(self._draw, self._view.care)

    def observe(self, z: Tensor, seen: Tensor) -> None:
        for gaps, draw, mean, known, offset, is_seen in self._view.aligned(
            [self._gaps, self._draw, self._mean], [z, self._offset.expand_as(z), seen]
        ):
            gaps.copy_(~is_seen)
            torch.where(is_seen, known, draw.add_(offset), out=draw).sub_(offset)
            torch.where(is_seen, draw, mean, out=mean)

    def warm_up(self) -> None:
        """A round with few directions and no draw, so that a poor start does not teach itself."""
        self._learn(_FIRST_DIRECTIONS)
        self._mean.copy_(self._field.settle(self._draw, self._gaps, _DRAW))

    def advance(self) -> Tensor:
        """One round. Gives the conditional mean under the field that it learnt."""
        self._learn(_MOST_DIRECTIONS)
        self._field.settle(self._draw, self._gaps, _DRAW, self._rng)
        self._field.settle(self._mean, self._gaps, _MEAN)
        return self._view.as_rows(self._mean, self._length, self._field.scratch).add_(self._offset)

    def variance(self) -> Tensor:
        """Each series' conditional variance, averaged over its gaps."""
        draw, mean, gaps = (
            v.view(len(self._offset), -1) for v in (self._draw, self._mean, self._gaps)
        )
        return _squared_distance(draw, mean) / gaps.sum(1, True).clamp_min(1)

    def deviations(self, seen: Tensor, rng: Generator) -> Iterator[Tensor]:
        """Endless independent draws, less their mean, given the cells `seen`."""
        gaps = torch.ones_like(self._gaps)
        for part, is_seen in self._view.aligned([gaps], [seen]):
            part.copy_(~is_seen)
        self._field.aim(gaps, rng)
        while True:
            drawn = self._field.settle(torch.zeros_like(gaps), gaps, _DEVIATION, rng)
            yield self._view.as_rows(drawn, self._length, self._field.scratch)

    def _learn(self, directions: int) -> None:
        if self._view.learns_cycles:
            # The data were centred on the cells seen, which misplaces a series that starts late.
            shift = self._draw.view(len(self._offset), -1).mean(1, True)
            self._offset = self._offset + shift
            for data in (self._draw, self._mean):
                data.view(len(shift), -1).sub_(shift)
        self._field.learn(self._draw, self._gaps, directions)
        self._field.aim(self._gaps, self._rng)


@in_parts
def _squared_distance(these: Tensor, those: Tensor) -> Tensor:
    return (these - those).square_().sum(1, True)
