"""The result of `fit_dynamics`."""

from __future__ import annotations

import secrets
import weakref
from typing import Any

from torchtfm._calendar.clock import DAYS_PER_YEAR
from torchtfm._calendar.timeline import Timeline
from torchtfm._forecast.ensemble.state import EnsembleState
from torchtfm._io.pickling import PickledBySchema
from torchtfm._io.state_dicts import HasStateDict
from torchtfm._model import HasLabelling, Labelling, check_floating


class Dynamics(HasLabelling, HasStateDict, PickledBySchema):
    """The ensemble forecaster from `fit_dynamics`, for `forecast`, `predict` and `backtest`.

    Example:
        >>> tfm.fit_dynamics(tfm.simulate(60, (4, 3)).x, seasons=12)
        Dynamics(dims=(4, 3), seasons=(12,))
    """

    _counts_steps = True

    def __init__(self, _state: EnsembleState, _labelling: Labelling | None = None) -> None:
        self._state, self._labelling = _state, _labelling or Labelling()
        self._key = _registered(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._key = _registered(self)

    @property
    def dims(self) -> tuple[int, ...]:
        """(d_1, ..., d_K)."""
        return self._state.config.dims

    @property
    def seasons(self) -> tuple[float, ...]:
        """The periods, given or found, shortest first. A year from the calendar is fractional."""
        config, effects = self._state.config, self._state.effects
        periods = {*config.seasons, *config.fractional_seasons}
        timeline = self._labelling.timeline
        if timeline and effects and any(term.kind == "year" for term, *_ in effects.terms):
            year = DAYS_PER_YEAR / Timeline(*timeline).days_per_step
            if all(abs(period / year - 1) > 0.01 for period in periods):
                periods.add(round(year, 2) if year % 1 else int(year))
        return tuple(sorted(periods))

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

    @property
    def effects(self) -> dict[Any, Any]:
        """By each covariate's name or place, (d_1, ..., d_K): the mean effect of one unit more.

        It is in the units of `x`, and zero where validation did not bear it out. A covariate of
        categories has a dict, with each one's effect against the mean of all times.
        """
        state, labelling = self._state, self._labelling
        found = list(state.marginal_effects)
        if len(state.covariate_mean):
            terms = state.combination.terms[0]
            slopes = terms.coefficients * terms.box_cox.scale
            found = list((slopes.T / state.covariate_scale.to(slopes))[:, None])
        names = labelling.covariates or range(len(found))
        effects: dict[Any, Any] = {}
        for place, (name, rows) in enumerate(zip(names, found, strict=True)):
            shaped, categories = rows.clone().unflatten(1, self.dims), labelling.categories
            own = categories[place] if categories else None
            effects[name] = shaped[0] if own is None else dict(zip(own, shaped, strict=True))
        return effects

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


_BY_KEY: weakref.WeakValueDictionary[str, Dynamics] = weakref.WeakValueDictionary()


def _registered(model: Dynamics) -> str:
    """A graph names its model by this key. It is random, so a stored graph never finds another."""
    key = secrets.token_hex(8)
    _BY_KEY[key] = model
    return key


def dynamics_by_key(key: str) -> Dynamics:
    if (model := _BY_KEY.get(key)) is None:
        raise RuntimeError(
            "this graph forecasts with a Dynamics that no longer exists, since a graph holds no "
            "copy of it; keep the model, or load it and trace again"
        )
    return model
