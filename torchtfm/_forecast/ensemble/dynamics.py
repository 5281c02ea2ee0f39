"""The result of `fit_dynamics`."""

from __future__ import annotations

import secrets
import weakref
from typing import Any

import torch
from torch import Tensor

from torchtfm._calendar.clock import DAYS_PER_YEAR
from torchtfm._calendar.timeline import Timeline
from torchtfm._forecast.ensemble.state import EnsembleState
from torchtfm._io.pickling import PickledBySchema
from torchtfm._io.state_dicts import HasStateDict
from torchtfm._model import HasLabelling, Labelling, check_floating
from torchtfm._series.tiles import Tile, whole_box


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
        config = self._state.config
        periods = {*config.seasons, *config.fractional_seasons}
        timeline = self._labelling.timeline
        terms = (term for one in self._held if one.effects for term, *_ in one.effects.terms)
        if timeline and any(term.kind == "year" for term in terms):
            year = DAYS_PER_YEAR / Timeline(*timeline).days_per_step
            if all(abs(period / year - 1) > 0.01 for period in periods):
                periods.add(round(year, 2) if year % 1 else int(year))
        return tuple(sorted(periods))

    @property
    def lags(self) -> tuple[int, ...]:
        """Those given, or else every lag that has a weight in some autoregression."""
        if self._state.config.lags is not None:
            return self._state.config.lags
        members = (member for state in self._held for member in state.combination.members)
        return tuple(sorted({lag for member in members for lag in member.used_lags()}))

    @property
    def n_covariates(self) -> int:
        """The number of covariates, which every forecast needs again."""
        return len(self._state.covariate_mean) + len(self._state.marginal_effects)

    @property
    def effects(self) -> dict[Any, Any]:
        """The mean effect of one unit more, as (d_1, ..., d_K), by each covariate's name or place.

        It is in the units of `x`, and zero where validation did not bear it out. A covariate of
        categories has a dict, with each one's effect against the mean of all times.
        """
        state, labelling = self._state, self._labelling
        found = self._marginal_effects()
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
        return self._suited(like)

    @property
    def _tiles(self) -> tuple[Tile, ...]:
        return (Tile.of(whole_box(self.dims)),)

    @property
    def _held(self) -> list[EnsembleState]:
        return [self._state]

    def _part(self, index: int) -> Dynamics:
        """The model of one tile."""
        return self

    def _marginal_effects(self) -> list[Tensor]:
        return list(self._state.marginal_effects)

    def _suited(self, like: Tensor) -> Dynamics:
        return Dynamics(self._state.suited(like), self._labelling)

    def _labelled(self, labelling: Labelling) -> Dynamics:
        return Dynamics(self._state, labelling)

    def __repr__(self) -> str:
        covariates = f", n_covariates={self.n_covariates}" if self.n_covariates else ""
        modes = f", modes={self.modes}" if self.modes else ""
        return f"Dynamics(dims={self.dims}{modes}, seasons={self.seasons}{covariates})"


class TiledDynamics(Dynamics):
    """One ensemble for each tile of a large panel. All have the same seasons and settings.

    A process that was given some rows of a mode has only the tiles that hold those.
    """

    def __init__(
        self,
        _cuts: tuple[Tile, ...],
        _states: tuple[EnsembleState | None, ...],
        _correlations: Tensor,  # The `pair_correlations` of errors, in a sample of the whole panel.
        _labelling: Labelling | None = None,
    ) -> None:
        self._cuts, self._states, self._correlations = _cuts, _states, _correlations
        super().__init__(self._held[0], _labelling)

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(end for _, end in self._cuts[-1].box)

    @property
    def _tiles(self) -> tuple[Tile, ...]:
        return self._cuts

    @property
    def _held(self) -> list[EnsembleState]:
        return [state for state in self._states if state is not None]

    def _part(self, index: int) -> Dynamics:
        if (state := self._states[index]) is None:
            raise ValueError(
                "this model was fitted on shards of a mode, and has only its own process's rows; "
                "pass those, as Sharded(local_x, mode=...)"
            )
        return Dynamics(state, self._labelling)

    def _marginal_effects(self) -> list[Tensor]:
        shapes = ((one, (len(one), *self.dims)) for one in self._state.marginal_effects)
        found = [one.new_full(shape, torch.nan) for one, shape in shapes]
        for tile, state in zip(self._cuts, self._states, strict=True):
            for own, whole in zip(state.marginal_effects if state else (), found, strict=False):
                tile.paste(own.unflatten(1, tile.dims), whole)
        return [whole.flatten(1) for whole in found]

    def _suited(self, like: Tensor) -> Dynamics:
        states = tuple(state and state.suited(like) for state in self._states)
        return TiledDynamics(
            self._cuts, states, self._correlations.to(like.device), self._labelling
        )

    def _labelled(self, labelling: Labelling) -> Dynamics:
        return TiledDynamics(self._cuts, self._states, self._correlations, labelling)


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
