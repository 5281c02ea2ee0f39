"""The result of `predict`."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, check_int, check_share, warn
from torchtfm._base.context import computing_on
from torchtfm._base.devices import sent, widened
from torchtfm._forecast.ensemble.dynamics import Fitted
from torchtfm._forecast.ensemble.nowcast import completed, silences
from torchtfm._forecast.history import History
from torchtfm._linalg.deterministic import lower_median
from torchtfm._linalg.filters import convolved
from torchtfm._series.draws import Draws

_STRAY = 4  # Times the range of all that a series has shown.
_LEAST_VALUES = 3
_DRAWN_CELLS = 1 << 21


def check_levels(q: float | Sequence[float] | ArrayLike) -> tuple[Tensor, bool]:
    """(count, 1, 1), and whether `q` was a sequence."""
    given = q.tolist() if isinstance(q, Tensor | np.ndarray) else q
    several = given if isinstance(given, Sequence) else [given]
    shares = [check_share(level, "q") for level in several]
    # On the host, since float32 cannot tell a level near 1 from 1.
    return torch.tensor(shares, dtype=torch.float64, device="cpu")[:, None, None], several is given


class Prediction:
    """The distribution of the coming time points. Each of them is (horizon, d_1, ..., d_K)."""

    def __init__(self, fitted: Fitted, history: History, horizon: int, skipped: int) -> None:
        """`skipped` empty time points lie between the history and the first step."""
        self._fitted, self._history, self._skipped = fitted, history, skipped
        ensemble = fitted.ensemble
        self._means = ensemble.forecast(completed(ensemble, history), skipped + horizon)
        self._floors = ensemble.floors(history)
        self._warn_if_astray()

    @property
    def mean(self) -> Tensor:
        """What `forecast` returns."""
        return self._shaped(self._means)

    def quantile(self, q: float | Sequence[float] | ArrayLike) -> Tensor:
        """The value that each cell stays under with probability `q`. Several add a first axis."""
        levels, is_several = check_levels(q)
        values = self._at_scores(sent(torch.special.ndtri(levels), self._means, torch.float32))
        # A count is zero with at least the probability of one less its mean.
        is_count = (self._floors == 0) & self._history.is_whole()
        chance = widened(1 - self._means)
        is_zero = is_count & (sent(levels, chance) < chance).to(is_count.device)
        values = values.masked_fill(self._shaped(is_zero), 0)
        return values if is_several else values[0]

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """`(low, high)`, between which each cell falls with probability `level`."""
        tail = (1 - check_share(level, "level")) / 2
        low, high = self.quantile([tail, 1 - tail])
        return low, high

    def sample(self, n: int, *, generator: torch.Generator | None = None) -> Tensor:
        """(n, horizon, d_1, ..., d_K) paths, whose errors move together across series and steps."""
        n, rng = check_int(n, "n", 1), Draws(generator).stream("paths")
        guide = self._fitted.ensemble.guide_member
        (count, steps), paths = self._means.shape, []
        with computing_on(self._means.device):
            response = guide.response(steps)
            deviations = guide.error_variances(response).sqrt() + 1e-20
            response = (response * guide.variance.sqrt())[:, None]
            batch = max(_DRAWN_CELLS // (count * steps), 1)
            for done in range(0, n, batch):
                shocks = rng.standard_normal((min(batch, n - done), count, steps), np.float32)
                errors = convolved(sent(shocks, response).movedim(0, 1), response, steps)
                paths.append(
                    self._at_scores(guide.rotation.out_of(errors).movedim(1, 0) / deviations)
                )
        return torch.cat(paths)

    def __repr__(self) -> str:
        horizon = self._means.shape[1] - self._skipped
        return f"Prediction(horizon={horizon}, dims={self._fitted.form.dims})"

    @functools.cached_property
    def _sizes(self) -> Tensor:
        fitted, history = self._fitted, self._history
        late = silences(history.values) * ~fitted.ensemble.is_inert
        with computing_on(self._means.device):
            sizes = fitted.spread.sizes(fitted.ensemble, history, self._means, late)
        (low, high), is_inert = self._range(), fitted.ensemble.is_inert
        # A series that stood still in the fit, but has since moved, can move as far again.
        sizes = sizes.where(~is_inert, high - low)
        # One that has hardly been seen only looks still.
        is_new = is_inert & ((~history.values.isnan()).sum(1, True) < _LEAST_VALUES)
        usual = lower_median(sizes.masked_fill(is_inert, torch.nan), 0).nan_to_num(0)
        return sizes.maximum(usual * is_new).where(low <= high, self._unseen())

    def _unseen(self) -> Tensor:
        """Of a series never seen, all that is known is how far apart the others lie."""
        levels = self._fitted.ensemble.outlines[0].warp.level
        return levels.std(correction=0) + self._fitted.ensemble.outlines[0].warp.scale

    def _range(self) -> tuple[Tensor, Tensor]:
        low, high = self._history.extremes()
        return low.minimum(self._fitted.lowest), high.maximum(self._fitted.highest)

    def _at_scores(self, scores: Tensor) -> Tensor:
        values = self._means + self._sizes * self._fitted.spread.standard(scores)
        return self._shaped(values.maximum(self._floors))

    def _shaped(self, rows: Tensor) -> Tensor:
        ahead = rows[..., self._skipped :].mT.clone(memory_format=torch.contiguous_format)
        return ahead.view(*ahead.shape[:-1], *self._fitted.form.dims)

    def _warn_if_astray(self) -> None:
        low, high = self._fitted.lowest, self._fitted.highest
        for _ in range(2):
            room = _STRAY * (high - low)
            is_near = (self._means >= low - room) & (self._means <= high + room)
            astray = ~is_near & ~self._fitted.ensemble.is_inert
            if not astray.any():
                return
            low, high = self._range()
        step = max(int(astray.any(0).byte().argmax()) - self._skipped, 0) + 1
        warn(
            f"the forecast of {int(astray.any(1).sum())} series grows to over {_STRAY} times the "
            f"range of their history, from step {step} on, and may be exploding; shorten the "
            "horizon, or check the covariates"
        )
