"""The result of `fit_dynamics`."""

from __future__ import annotations

from typing import Any

from torchtfm._forecast.ensemble.state import EnsembleState
from torchtfm._io.pickling import PickledBySchema
from torchtfm._model import Labelling, check_floating


class Dynamics(PickledBySchema):
    """The ensemble forecaster from `fit_dynamics`, for `forecast`, `predict` and `backtest`.

    Example:
        >>> tfm.fit_dynamics(tfm.simulate(60, (4, 3)).x, seasons=12)
        Dynamics(dims=(4, 3), seasons=(12,))
    """

    _counts_steps = True

    def __init__(self, _state: EnsembleState, _labelling: Labelling | None = None) -> None:
        self._state, self._labelling = _state, _labelling or Labelling()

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
        return self._state.config.dims

    @property
    def seasons(self) -> tuple[int, ...]:
        """The periods, given or found, shortest first."""
        return self._state.config.seasons

    @property
    def lags(self) -> tuple[int, ...]:
        """Those given, or else every lag that has a weight in some autoregression."""
        if self._state.config.lags is not None:
            return self._state.config.lags
        members = self._state.combination.members
        return tuple(sorted({lag for member in members for lag in member.used_lags()}))

    @property
    def n_covariates(self) -> int:
        """The number of covariates, which every forecast needs again."""
        return len(self._state.covariate_mean) + len(self._state.marginal_effects)

    def to(self, *args: Any, **kwargs: Any) -> Dynamics:
        """A copy on another device or for another floating dtype.

        Only the data's levels and scales take the dtype, and at least float32.

        Args:
            args: A device, a floating dtype or a tensor, as `Tensor.to` takes them.
            kwargs: Likewise.

        Returns:
            The copy.

        Example:
            >>> tfm.fit_dynamics(torch.randn(60, 3), seasons=()).to(torch.float64)
            Dynamics(dims=(3,), seasons=())
        """
        like = check_floating(self._state.lowest.to(*args, **kwargs))
        like = like if like.element_size() > 2 else like.float()
        return Dynamics(self._state.suited(like), self._labelling)

    def _labelled(self, labelling: Labelling) -> Dynamics:
        return Dynamics(self._state, labelling)

    def __repr__(self) -> str:
        covariates = f", n_covariates={self.n_covariates}" if self.n_covariates else ""
        modes = f", modes={self.modes}" if self.modes else ""
        return f"Dynamics(dims={self.dims}{modes}, seasons={self.seasons}{covariates})"
