"""Tests the splits of one stretch, against the same splits of its blocks in random orders."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._factor.breaks import tuning
from torchtfm._factor.breaks.contrasts import Contrast
from torchtfm._series.series import Series

_MOMENTS_AT_ONCE = 1 << 19


class Splits(NamedTuple):
    edges: NDArray[np.int64]  # Of the blocks, as times.
    windows: NDArray[np.int64]  # (splits, 3): the edges at which each begins, splits and ends.

    @classmethod
    def across(cls, begin: int, end: int, widths: Sequence[int]) -> Splits:
        """At every edge, with sides of up to so many blocks."""
        count = min((end - begin) // tuning.LEAST_BLOCK, tuning.MOST_BLOCKS)
        middles = np.arange(tuning.LEAST_SIDE, count - tuning.LEAST_SIDE + 1)[:, None]
        windows = [(middles + np.array([-width, 0, width])).clip(0, count) for width in widths]
        return cls(_edges(begin, end, count), np.unique(np.concatenate(windows), axis=0))

    @classmethod
    def at(cls, begin: int, split: int, end: int) -> Splits:
        length = max((end - begin) / tuning.MOST_BLOCKS, tuning.LEAST_BLOCK)
        first, second = (max(round(side / length), 1) for side in (split - begin, end - split))
        edges = np.append(_edges(begin, split, first), _edges(split, end, second)[1:])
        return cls(edges, np.array([[0, first, first + second]]))

    def times(self, split: int) -> list[int]:
        times: list[int] = self.edges[self.windows[split]].tolist()
        return times


class Verdict(NamedTuple):
    """Each is (splits, channels)."""

    differences: NDArray[np.float64]
    strengths: NDArray[np.float64]  # Over 1 for a change, and 0 where the difference is slight.


class Bootstrap(NamedTuple):
    series: Series  # Which brings numbers to the host, alike in every process.
    n_resamples: int
    rng: np.random.Generator

    def verdict(self, contrast: Contrast, splits: Splits) -> Verdict:
        """The statistic is `n_1 n_2 / (n_1 + n_2)` times the difference of the two sides."""
        columns = []
        for channel in contrast.channels:
            differences, statistics = self.series.decide(
                torch.stack(scanned(contrast, channel, splits))
            )[:, 0]
            strengths = statistics * (differences >= contrast.least)
            if strengths.any():
                best = int(strengths.argmax())
                critical = self._critical(contrast, channel, splits, self._shuffles(splits))
                if (
                    strengths[best] <= critical
                    and differences[best] > tuning.PLAIN * contrast.least
                ):
                    # A large break widens the shuffles' own spread, but not that of one side.
                    calm = self._critical(contrast, channel, splits, self._one_side(splits, best))
                    critical = min(critical, tuning.ONE_SIDE_MARGIN * calm)
                strengths = strengths / critical
            columns.append((differences, strengths))
        return Verdict(*np.transpose(columns, (1, 2, 0)))

    def _shuffles(self, splits: Splits) -> NDArray[np.int64]:
        return self.rng.random((self.n_resamples, len(splits.edges) - 1)).argsort(1)

    def _one_side(self, splits: Splits, split: int) -> NDArray[np.int64]:
        """Blocks drawn with replacement from the longer side."""
        count, middle = len(splits.edges) - 1, int(splits.windows[split, 1])
        first, end = (0, middle) if 2 * middle > count else (middle, count)
        return self.rng.integers(first, end, (self.n_resamples, count))

    def _critical(
        self, contrast: Contrast, channel: int, splits: Splits, orders: NDArray[np.int64]
    ) -> float:
        """Of the largest statistic. The channels share the level."""
        peaks = np.sort(self.series.decide(scanned(contrast, channel, splits, orders)[1].amax(1)))
        place = math.ceil((1 - tuning.LEVEL / len(contrast.channels)) * (len(peaks) + 1))
        return tuning.MARGIN * max(float(peaks[min(place, len(peaks)) - 1]), contrast.least)


def scanned(
    contrast: Contrast, channel: int, splits: Splits, orders: NDArray[np.int64] | None = None
) -> tuple[Tensor, Tensor]:
    """(orders, splits): the differences, and the statistics. By default the order is the data's."""
    ends = itertools.pairwise(splits.edges.tolist())
    blocks = torch.stack([contrast.moments(channel, begin, end) for begin, end in ends])
    sides = np.concatenate([splits.windows[:, :2], splits.windows[:, 1:]])
    distinct, places = np.unique(sides, axis=0, return_inverse=True)
    left, right = sent(places.reshape(2, -1), blocks)
    positions = np.arange(len(blocks))
    is_within = sent((distinct[:, :1] <= positions) & (positions < distinct[:, 1:]), blocks).to(
        blocks
    )
    differences, weights = [], []
    step = max(_MOMENTS_AT_ONCE // (len(distinct) * blocks.shape[1]), 1)
    for part in sent(positions[None] if orders is None else orders, blocks).split(step):
        windows = is_within @ blocks[part]
        differences.append(contrast.differences(channel, windows, left, right))
        weights.append(1 / (1 / windows[:, left, 0] + 1 / windows[:, right, 0]))
    return torch.cat(differences), torch.cat(differences) * torch.cat(weights)


def _edges(begin: int, end: int, count: int) -> NDArray[np.int64]:
    return np.linspace(begin, end, count + 1).round().astype(np.int64)
