"""The result of `fit_dynamics`."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor

from torchtfm._base.devices import map_tensors, moved
from torchtfm._forecast.ensemble.calibration import Spread
from torchtfm._forecast.ensemble.candidates import Form
from torchtfm._forecast.ensemble.combination import Ensemble
from torchtfm._io.pickling import PickledBySchema
from torchtfm._model import check_floating


class Fitted(NamedTuple):
    form: Form
    start: int  # The empty time points with which the fitted series began.
    ensemble: Ensemble
    spread: Spread
    covariate_mean: Tensor  # (covariates, 1)
    covariate_scale: Tensor
    lowest: Tensor  # (series, 1)
    highest: Tensor


class Labelling(NamedTuple):
    """What a fit on labelled data leaves to match later data by."""

    modes: tuple[Any, ...] | None = None
    labels: tuple[tuple[Any, ...], ...] | None = None
    timeline: tuple[Any, ...] | None = None
    covariates: tuple[Any, ...] | None = None


class Dynamics(PickledBySchema):
    """What happens next: the model that `fit_dynamics` returns, for `forecast` and `predict`."""

    def __init__(self, _fitted: Fitted, _labelling: Labelling | None = None) -> None:
        self._fitted, self._labelling = _fitted, _labelling or Labelling()

    @property
    def modes(self) -> tuple[Any, ...] | None:
        """The name of each mode if the data were labelled, else None."""
        return self._labelling.modes

    @property
    def labels(self) -> tuple[tuple[Any, ...], ...] | None:
        """Likewise, for each mode, the labels of its d_k rows."""
        return self._labelling.labels

    @property
    def dims(self) -> tuple[int, ...]:
        """(d_1, ..., d_K)."""
        return self._fitted.form.dims

    @property
    def seasons(self) -> tuple[int, ...]:
        """The periods, given or found, shortest first."""
        return self._fitted.form.seasons

    @property
    def lags(self) -> tuple[int, ...]:
        """Those given, or else every lag that has a weight in some autoregression."""
        if self._fitted.form.lags is not None:
            return self._fitted.form.lags
        members = self._fitted.ensemble.members
        used = [(member.polynomial.abs() > 1e-6).any(0).nonzero()[1:, 0] for member in members]
        return tuple(sorted({lag for lags in used for lag in lags.tolist()}))

    @property
    def n_covariates(self) -> int:
        return len(self._fitted.covariate_mean)

    def to(self, *args: Any, **kwargs: Any) -> Dynamics:
        """A copy on another device or for another floating dtype. Takes what `Tensor.to` takes.

        Only the data's levels and scales take the dtype, and at least float32.
        """
        like = check_floating(self._fitted.lowest.to(*args, **kwargs))
        like = like if like.element_size() > 2 else like.float()
        return Dynamics(suited(self._fitted, like), self._labelling)

    def __repr__(self) -> str:
        covariates = f", n_covariates={self.n_covariates}" if self.n_covariates else ""
        modes = f", modes={self.modes}" if self.modes else ""
        return f"Dynamics(dims={self.dims}{modes}, seasons={self.seasons}{covariates})"


def suited(fitted: Fitted, like: Tensor) -> Fitted:
    """On the device of `like`, and for data of its dtype."""
    if (fitted.lowest.dtype, fitted.lowest.device) == (like.dtype, like.device):
        return fitted
    there: Fitted = map_tensors(lambda tensor: moved(tensor, like.device), fitted)
    outlines = tuple(
        outline._replace(warp=map_tensors(lambda tensor: tensor.to(like), outline.warp))
        for outline in there.ensemble.outlines
    )
    return there._replace(
        ensemble=there.ensemble._replace(outlines=outlines),
        lowest=there.lowest.to(like),
        highest=there.highest.to(like),
    )
