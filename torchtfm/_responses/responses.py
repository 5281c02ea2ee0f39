"""`responses`: from a user's arguments to a model's impulse responses."""

from __future__ import annotations

import dataclasses
import math

import torch

from torchtfm._base.checks import ArrayLike, check_choice, check_int
from torchtfm._base.limits import check_horizon
from torchtfm._base.offsets import check_offset
from torchtfm._base.tracing import never_compiled
from torchtfm._estimation.in_memory import in_memory, working
from torchtfm._estimation.options import Options, check_keywords
from torchtfm._factor.inputs import open_single
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._factor.state_space.smoothed import check_series
from torchtfm._forecast.tensor_ar.inputs import centred, explosion, unlike_the_fit
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._responses.impact import SHOCKS
from torchtfm._responses.result import Responses
from torchtfm._series.draws import Draws

_RESAMPLES = 20, 100_000
_LEAST_TIMES = 20  # With fewer, the residuals cannot stand for the errors' distribution.


@never_compiled
def responses(
    model: TensorAR | StateSpace,
    horizon: int,
    *,
    shocks: str = "generalized",
    x: ArrayLike | None = None,
    n_resamples: int = 200,
    offset: int = 0,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> Responses:
    """How the series answer a shock: `Psi_h B`, with `Psi_h = sum_p Phi_p Psi_{h-p}`.

    Column j of B is the impact of shock j (Luetkepohl, 2005, section 2.3). A `TensorAR` has a shock
    for each series. A `StateSpace` has one for each factor, which its loadings carry to the series.

    Args:
        model: A stationary `TensorAR` or `StateSpace`.
        horizon: The number of steps, of which the first is that of the shock itself.
        shocks: `"generalized"` ones are `Sigma e_j / sqrt(Sigma_jj)`: one error rises by its
            standard deviation, and the others by their means given that (Pesaran and Shin, 1998).
            `"cholesky"` ones are the columns of `chol(Sigma)`: in its own step, each moves only
            those that come later in row-major order. `"unit"` ones raise one error alone by 1.
        x: The data that `model` was fitted to, bare or labelled, and in memory. The bands and the
            history need them. NaN is a gap.
        n_resamples: The refits behind the bands.
        offset: For a history of other times than the fitted ones: the steps from the start of
            those to the start of `x`. Labelled data get it from their times.
        generator: The source of the bootstrap's draws. By default torch's global state.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        `Responses`, which give the bands, variance shares, connectedness and history too.

    Example:
        >>> x = torch.randn(200, 4, 3)
        >>> found = tfm.responses(tfm.tensor_ar(x), 10, x=x)
        >>> found.impulse((2, 0)).shape, found.variance_shares.shape
        (torch.Size([10, 4, 3]), torch.Size([12, 12]))
    """
    if not isinstance(model, TensorAR | StateSpace):
        raise TypeError(
            f"model must be a TensorAR or a StateSpace, but is a {type(model).__name__}; for the "
            "responses of factors, fit state_space"
        )
    check_keywords("responses", Options(progress=progress), Options)
    draws, offset = Draws(generator), check_offset(offset)
    result = Responses(
        model=model,
        horizon=check_horizon(horizon, math.prod(model.dims)),
        shocks=check_choice(shocks, "shocks", SHOCKS),
        _no_bands="bands need the fitted data: call responses(model, horizon, x=x)",
        _n_resamples=check_int(n_resamples, "n_resamples", *_RESAMPLES),
        _progress=progress,
    )
    if reason := explosion(model.spectral_radius, "responses"):
        raise ValueError(reason)
    if x is None:
        return result

    x = rows = in_memory(x, "responses").clone(memory_format=torch.contiguous_format)
    model, reason = model.to(x), None
    with working(x, "responses", False):
        if isinstance(model, StateSpace):
            check_series(x, model, "x")
        else:
            data = centred(open_single(x, model), model, True, offset)
            rows = data.series.whole().centred()[0].mul_(math.ldexp(1, data.exponent[0]))
            reason = unlike_the_fit(model, data)
    if len(x) < (least := _LEAST_TIMES + model.lags):
        reason = f"x is too short: bands need {least} time points, but T is {len(x)}"
    seed = int(draws.stream("resamples").integers(1 << 62))
    return dataclasses.replace(result, model=model, _x=x, _rows=rows, _no_bands=reason, _seed=seed)
