"""The result of `predict`."""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, check_share
from torchtfm._base.context import computing_on
from torchtfm._base.devices import sent
from torchtfm._base.limits import check_draws
from torchtfm._forecast.layout import Layout, Over
from torchtfm._io.pickling import PickledBySchema
from torchtfm._linalg.normal import normal_quantiles
from torchtfm._series.draws import Draws

if TYPE_CHECKING:  # Before Python 3.13, only type checkers know of defaults.
    import typing_extensions

    _Values = typing_extensions.TypeVar("_Values", default=Tensor)
    _Stack = typing_extensions.TypeVar("_Stack", default=_Values)
else:
    _Values, _Stack = map(TypeVar, ["_Values", "_Stack"])

OURS = "torchtfm"  # Our name among members and rivals.
_SCORES, _LARGEST_SCORE = 81, 4.0  # Of the sum that stands for an expectation.
_AT_ONCE = 9


# No `ABC`: a pickle makes an empty `Prediction`, and its state then says which subclass it is.
class Prediction(PickledBySchema, Generic[_Values, _Stack]):
    """The distribution of the coming time points, which `predict` returns.

    Each value is (horizon, d_1, ..., d_K), after the axes of any batch, or for labelled data an
    object of their kind. Several values are stacked along a first axis; for a `Panel` they are a
    tuple of panels.

    Example:
        >>> prediction = tfm.predict(tfm.simulate(60, (4, 3)).x, horizon=2)
        >>> low, high = prediction.interval(0.9)
        >>> prediction.sample(100).shape
        torch.Size([100, 2, 4, 3])
    """

    def __init__(self) -> None:
        raise TypeError("Prediction is abstract; get one from predict")

    @property
    def mean(self) -> _Values:
        """What `forecast` returns."""
        mean: _Values = self._dressed(self._mean())
        return mean

    @property
    def weights(self) -> dict[str, float]:
        """The shares that "torchtfm" and each of the `members` have in it."""
        return dict(self._weights)

    @overload
    def quantile(self, q: float) -> _Values: ...
    @overload
    def quantile(self, q: Sequence[float] | ArrayLike) -> _Stack: ...
    def quantile(self, q: float | Sequence[float] | ArrayLike) -> Any:
        """The value that each cell stays under with probability `q`.

        Args:
            q: A share above 0 and below 1, or several.

        Returns:
            One value, or a stack with one for each of `q`.

        Example:
            >>> tfm.predict(tfm.simulate(60, (4, 3)).x, horizon=2).quantile([0.1, 0.5, 0.9]).shape
            torch.Size([3, 2, 4, 3])
        """
        given = _listed(q)
        if not isinstance(given, Sequence):
            return self._dressed(self._quantiles(_levels([given]))[0])
        levels = _levels(given)
        return self._dressed(self._quantiles(levels), "quantile", levels.tolist())

    def interval(self, level: float = 0.95) -> tuple[_Values, _Values]:
        """The central prediction interval of each cell.

        Args:
            level: The probability that a cell falls within it.

        Returns:
            `(low, high)`.

        Example:
            >>> low, high = tfm.predict(tfm.simulate(60, (4, 3)).x, horizon=2).interval(0.8)
            >>> bool((low < high).all())
            True
        """
        tail = (1 - check_share(level, "level")) / 2
        low, high = map(self._dressed, self._quantiles(_levels([tail, 1 - tail])))
        return low, high

    def sample(self, n: int, *, generator: torch.Generator | None = None) -> _Stack:
        """Sample paths, whose errors move together across series and steps.

        Args:
            n: The number of paths.
            generator: The source of random draws. By default torch's global state.

        Returns:
            A stack of `n` values.

        Example:
            >>> paths = tfm.predict(tfm.simulate(60, (4, 3)).x, horizon=2).sample(500)
            >>> paths.sum((1, 2, 3)).shape  # The whole panel's total, in each path.
            torch.Size([500])
        """
        n, rng = check_draws(n, "n", self._mean().numel()), Draws(generator).stream("paths")
        paths: _Stack = self._dressed(self._paths(n, rng), "draw", range(n))
        return paths

    def sum(self, over: Over) -> Prediction[_Values, _Stack]:
        """The distribution of totals: the sum of the means, with bands from sample paths.

        Args:
            over: A mode's name or number, "time", or a list of these. Or a dict that gives each its
                groups: a mapping from labels, a sequence with one group for each row, a function of
                the label, or None for all rows.

        Returns:
            A `Prediction`, without the modes that are added up. Groups are sorted. Time stays the
            first axis, and a total over times has the first of them as its label.

        Example:
            >>> ahead = tfm.predict(tfm.simulate(60, (4, 3)).x, horizon=6)
            >>> ahead.sum(0)
            Prediction(horizon=6, dims=(3,))
            >>> ahead.sum({0: ["north", "north", "south", "south"], "time": None})
            Prediction(horizon=1, dims=(2, 3))
        """
        from torchtfm._forecast.totals import SummedPrediction  # Which derives from this class.

        plan, layout = self._layout("sum").summed(over)
        return self._laid_out(SummedPrediction(self._undressed, plan), layout)

    def to_frame(self, quantiles: float | Sequence[float] | ArrayLike = ()) -> Any:
        """A long pandas frame, with a row for each time and each series that exists.

        Args:
            quantiles: Their levels. Each makes a column, such as "q0.1".

        Returns:
            The time, the modes and the mean under the names that they have in the data, and then
            the quantiles. With no names, the time is "step", counted from 1, and the mean "mean".

        Example:
            >>> list(tfm.predict(tfm.simulate(60, (4, 3)).x, horizon=2).to_frame([0.1, 0.9]))
            ['step', 'mode 0', 'mode 1', 'mean', 'q0.1', 'q0.9']
        """
        layout, given = self._layout("to_frame"), _listed(quantiles)
        levels = _levels(given if isinstance(given, Sequence) else [given])
        found = self._quantiles(levels) if len(levels) else ()
        return layout.table(self._mean(), dict(zip(levels.tolist(), found, strict=True)))

    def __repr__(self) -> str:
        horizon, *dims = self._mean().shape[self._batch_dims :]
        return f"Prediction(horizon={horizon}, dims={tuple(dims)})"

    @abc.abstractmethod
    def _mean(self) -> Tensor:
        """A new tensor, which the user may overwrite."""

    @abc.abstractmethod
    def _quantiles(self, levels: Tensor) -> Tensor:
        """One value for each of the levels, which are in float64 on the host."""

    @abc.abstractmethod
    def _paths(self, n: int, rng: np.random.Generator) -> Tensor: ...

    def _dressed(self, values: Tensor, axis: str = "", labels: Sequence[Any] = ()) -> Any:
        """In the kind of the data. A stack comes with the name and labels of its first axis."""
        return values

    @property
    def _batch_dims(self) -> int:
        return 0

    @property
    def _weights(self) -> dict[str, float]:
        return {OURS: 1.0}

    @property
    def _undressed(self) -> Prediction[Any, Any]:
        return self

    def _layout(self, caller: str) -> Layout:
        if self._batch_dims:
            raise ValueError(f"{caller} needs the prediction of one series, but this is of a batch")
        return Layout.numbered(self._mean().shape)

    def _laid_out(self, bare: Prediction, layout: Layout) -> Prediction[Any, Any]:
        """Another prediction, in the kind of the data."""
        return bare


class GaussianPrediction(Prediction):
    """Each cell is normal. A subclass gives the two moments, and the errors of whole paths."""

    _means: Tensor
    _deviations: Tensor

    def _mean(self) -> Tensor:
        return self._means.clone()

    def _quantiles(self, levels: Tensor) -> Tensor:
        return normal_quantiles(self._means, self._deviations, levels)

    def _paths(self, n: int, rng: np.random.Generator) -> Tensor:
        with computing_on(self._means.device):
            return self._means + self._errors(n, rng)

    @abc.abstractmethod
    def _errors(self, n: int, rng: np.random.Generator) -> Tensor: ...


def expected_change(prediction: Prediction, change: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """`E[change(X, level) - X]`, by the trapezoidal rule over normal scores."""
    scores = np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, _SCORES)
    weights, total = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum(), []
    for part in np.split(np.arange(_SCORES), _SCORES // _AT_ONCE):
        levels = torch.special.ndtr(torch.from_numpy(scores[part]))
        found = prediction._quantiles(levels)
        shares = sent(weights[part], found).view(-1, *[1] * (found.ndim - 1))
        total.append((shares * (change(found, levels) - found)).sum(0))
    return torch.stack(total).sum(0)


def _listed(shares: object) -> object:
    return shares.tolist() if isinstance(shares, Tensor | np.ndarray) else shares


def _levels(shares: Sequence[object]) -> Tensor:
    """On the host, since float32 cannot tell a level near 1 from 1."""
    checked = [check_share(share, "q") for share in shares]
    return torch.tensor(checked, dtype=torch.float64, device="cpu")
