"""How far two stretches of time differ: in their loadings, or in their volatility."""

import abc
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtfm._factor.breaks import tuning
from torchtfm._factor.breaks.cores import Cores
from torchtfm._linalg.deterministic import running_sums_
from torchtfm._linalg.eigen import leading_vectors

_RIDGE = 1e-4  # Of a covariance's trace, so that data with no noise have a likelihood.


class Contrast(abc.ABC):
    """It has one or more channels, such as the modes, which are tested apart."""

    channels: Sequence[int]
    least: float  # The smallest difference that counts.
    smear = 0  # Times after a break that belong to neither side.

    @abc.abstractmethod
    def moments(self, channel: int, begin: int, end: int) -> Tensor:
        """(n,): sums over these times, of which the first counts those that have values."""

    @abc.abstractmethod
    def differences(self, channel: int, windows: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """(..., pairs): between the (..., windows, n) moments at the places `left` and `right`."""

    @abc.abstractmethod
    def located(self, channels: Sequence[int], begin: int, split: int, end: int) -> int:
        """The first time of the new regime, from a split near it."""


class LoadingsContrast(Contrast):
    """`1 - tr(A' S A) / tr(B' S B)`, for one side's covariance S and loadings B, and the other's A.

    That is the share of the factors' variance that the wrong loadings lose, as a mean of both ways.
    No change in the factors' own covariance or in the means moves it. A and B have a spare column
    or two, or else factors that only took turns to lead would pass for a change.
    """

    least = tuning.LEAST_LOSS

    def __init__(self, cores: Cores, rank: tuple[int, ...]) -> None:
        self._cores, self._rank, self.smear = cores, rank, cores.smear
        self.channels = [k for k, size in enumerate(cores.plain.shape[1:]) if rank[k] < size]

    def moments(self, channel: int, begin: int, end: int) -> Tensor:
        rows = _unfolded(self._cores.filtered[begin:end], channel)
        count = rows.flatten(1).any(1).sum().to(rows).view(1)
        return torch.cat([count, (rows @ rows.mT).sum(0).flatten(), rows.sum(0).flatten()])

    def differences(self, channel: int, windows: Tensor, left: Tensor, right: Tensor) -> Tensor:
        size = self._cores.plain.shape[1 + channel]
        count, squares, sums = windows.tensor_split([1, 1 + size**2], -1)
        sums = sums.unflatten(-1, (size, -1))
        scatters = squares.unflatten(-1, (size, size)) - sums @ sums.mT / count[
            ..., None
        ].clamp_min(1)
        spare = (size - self._rank[channel]) // tuning.ROOM_PER_SPARE
        # A spare column takes the core's last directions, unless a factor is left for it. Or else
        # it would follow any faint trace of another regime's loadings.
        tilted, traces = scatters.clone(), scatters.diagonal(0, -2, -1).sum(-1, True)
        tilted.diagonal(0, -2, -1)[..., size - spare :] += tuning.LEAST_SPARE * traces
        loadings = leading_vectors(tilted.flatten(0, -3), self._rank[channel] + spare)
        projectors, scatters = (
            (loadings @ loadings.mT).view_as(scatters).flatten(-2),
            scatters.flatten(-2),
        )
        shares = scatters / (projectors * scatters).sum(-1, True)
        gaps = (projectors[..., left, :] - projectors[..., right, :]) * (
            shares[..., left, :] - shares[..., right, :]
        )
        return torch.nan_to_num(gaps.sum(-1) / 2, 0, 0, 0)

    def located(self, channels: Sequence[int], begin: int, split: int, end: int) -> int:
        """The filter smears a break over the next few times, which the plain cores tell apart."""
        plain, filtered, smear = self._cores
        for _ in range(tuning.LOCATING_ROUNDS):
            gains = _evidence(filtered[begin:end], channels, split - begin)
            split = begin + _best_split(gains, tuning.LEAST_BLOCK, len(gains) - tuning.LEAST_BLOCK)
        gains, split = _evidence(plain[begin:end], channels, split - begin), split - begin
        return begin + _best_split(gains, max(split - smear, 1), split + 1)


class VolatilityContrast(Contrast):
    """The square of the change in the mean log of each time's mean square."""

    channels = (0,)
    least = math.log(tuning.LEAST_VOLATILITY_RATIO**2) ** 2

    def __init__(self, sizes: Tensor) -> None:
        self._rows = torch.stack([(sizes > 0).to(sizes), sizes.where(sizes > 0, 1).log()], 1)

    def moments(self, channel: int, begin: int, end: int) -> Tensor:
        return self._rows[begin:end].sum(0)

    def differences(self, channel: int, windows: Tensor, left: Tensor, right: Tensor) -> Tensor:
        means = windows[..., 1] / windows[..., 0]
        return (means[..., left] - means[..., right]).square().nan_to_num(0)

    def located(self, channels: Sequence[int], begin: int, split: int, end: int) -> int:
        before, after = self._mean(begin, split), self._mean(split, end)
        counts, logs = self._rows[begin:end].T
        gains = counts * (logs - (before + after) / 2) * (before - after)
        return begin + _best_split(gains, 1, len(gains) - 1)

    def ratio(self, begin: int, split: int, end: int) -> float:
        """Of the typical size after the split to that before."""
        return math.exp((self._mean(split, end) - self._mean(begin, split)) / 2)

    def _mean(self, begin: int, end: int) -> Tensor:
        count, total = self.moments(0, begin, end).unbind()
        return total / count


def _unfolded(rows: Tensor, mode: int) -> Tensor:
    return rows.movedim(1 + mode, 1).reshape(len(rows), rows.shape[1 + mode], -1)


def _evidence(rows: Tensor, modes: Sequence[int], split: int) -> Tensor:
    """For each time: how much likelier it is under the earlier side than under the later one.

    The likelihood is that of its direction alone (Tyler, 1987), so volatility plays no part.
    """
    gains = rows.new_zeros(len(rows))
    for mode in modes:
        fibres = _unfolded(rows, mode)
        for sign, side in ((1, fibres[:split]), (-1, fibres[split:])):
            scatter = ((side - side.mean(0)) @ (side - side.mean(0)).mT).sum(0)
            scatter.diagonal().add_(_RIDGE * scatter.trace())
            root = torch.linalg.cholesky_ex(scatter)[0]
            squares = (torch.linalg.inv_ex(root)[0] @ (fibres - side.mean(0))).square().sum((1, 2))
            gains -= sign * (squares.log() + 2 * root.diagonal().log().mean())
    return gains.nan_to_num(0, 0, 0) * rows.flatten(1).any(1)


def _best_split(gains: Tensor, low: int, high: int) -> int:
    """From `low` to `high`: the count of first times whose gains add up to the most."""
    return low + int(running_sums_(gains.clone())[low - 1 : high].argmax())
