"""The result of `fit_features`."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchtfm._base.context import computing_on
from torchtfm._factor.features.preparation import Preparation, smoothed
from torchtfm._io.pickling import PickledBySchema
from torchtfm._io.state_dicts import HasStateDict
from torchtfm._model import HasLabelling, Labelling, check_floating


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FeatureModel(HasLabelling, HasStateDict, PickledBySchema):
    """What `transform` needs to turn a panel into a few columns: `sum_s smooth_s(z_t' w_s)`.

    z is the prepared panel, and each of the weights w has its own span of exponential smoothing.

    Attributes:
        names: Those of the columns.
        gains: For each target, the share of the squared error of its own past that the column
            removed, on times held out. It is 0 for a column that has shrunk to zero.
        horizon: That of the targets, or None if there are none.
        dims: (d_1, ..., d_K).

    Example:
        >>> tfm.fit_features(tfm.simulate(100, (8, 6)).x, count=2)
        FeatureModel(dims=(8, 6), names=('factor_0', 'factor_1'))
    """

    names: tuple[str, ...]
    gains: tuple[float, ...]
    horizon: int | None
    dims: tuple[int, ...]
    _preparation: Preparation
    _spans: tuple[int, ...]
    _weights: Tensor  # (spans, series, columns)
    _labelling: Labelling = dataclasses.field(default_factory=Labelling)
    _counts_steps = False  # It needs even steps, but no phase.

    @property
    def weights(self) -> Tensor:
        """The effect of a series' lasting rise by one deviation, as (columns, d_1, ..., d_K)."""
        return torch.unflatten(self._weights.sum(0).T, 1, self.dims)

    def to(self, *args: Any, **kwargs: Any) -> FeatureModel:
        """A copy on another device or in another floating dtype.

        Args:
            args: A device, a floating dtype or a tensor, as `Tensor.to` takes them.
            kwargs: Likewise.

        Returns:
            The copy.

        Example:
            >>> tfm.fit_features(tfm.simulate(100, (8, 6)).x).to(torch.float32).weights.dtype
            torch.float32
        """
        weights = check_floating(self._weights.to(*args, **kwargs))
        return dataclasses.replace(self, _weights=weights, _preparation=self._suited(weights))

    def _columns(self, x: Tensor) -> Tensor:
        with computing_on(x.device):
            z = self._suited(x).applied_to(x.flatten(-len(self.dims)))
            pairs = zip(self._weights.to(x).unbind(), self._spans, strict=True)
            return torch.stack([smoothed(z @ weights, span) for weights, span in pairs]).sum(0)

    def _suited(self, like: Tensor) -> Preparation:
        is_differenced, *rest = self._preparation
        return Preparation(is_differenced.to(like.device), *[part.to(like) for part in rest])

    def _labelled(self, labelling: Labelling) -> FeatureModel:
        return dataclasses.replace(self, _labelling=labelling)

    def __repr__(self) -> str:
        modes = f", modes={self.modes}" if self.modes else ""
        gains = f", gains={tuple(round(gain, 3) for gain in self.gains)}" if self.gains else ""
        return f"FeatureModel(dims={self.dims}{modes}, names={self.names}{gains})"
