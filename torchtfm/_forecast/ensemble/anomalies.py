"""`anomalies`: how unlikely each cell was, given the past and the other cells of its time."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, check_finite
from torchtfm._base.devices import sent
from torchtfm._base.offsets import check_offset
from torchtfm._base.tracing import never_compiled
from torchtfm._base.warning import OutlierWarning, silenced
from torchtfm._estimation.in_memory import check_no_offset, in_memory, working
from torchtfm._forecast.covariates import Covariates, known_from
from torchtfm._forecast.ensemble.dynamics import Dynamics
from torchtfm._forecast.ensemble.fit import fit_dynamics
from torchtfm._forecast.ensemble.forecaster import FittedEnsemble
from torchtfm._forecast.ensemble.scoring import anomaly_scores
from torchtfm._forecast.history import History, as_series
from torchtfm._timeseries.seasonality.periods import Seasons


@never_compiled
def anomalies(
    x: ArrayLike,
    model: Dynamics | None = None,
    *,
    seasons: Seasons = "auto",
    covariates: Covariates = None,
    offset: int = 0,
    progress: bool | None = None,
) -> Tensor:
    """A normal score for each cell: negative where it is too low, and beyond 4 where it is rare.

    With the one-step errors e of a time, and their precision matrix P, the cell i has the error
    `(P e)_i / sqrt(P_ii)`, which is what the other cells leave unexplained (Hawkins, 1991). The
    model's calibration turns that into a normal score. A wild cell is replaced before it is used
    for any other, as in a robust filter (Masreliez and Martin, 1977).

    Under a given model, no score depends on later times.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled. It must be in memory.
        model: A `Dynamics`. With none, `fit_dynamics` is run on all of `x`.
        seasons: With no model, as in `fit_dynamics`.
        covariates: As in `fit_dynamics`.

    Returns:
        Like `x`, with NaN in its gaps, and 0 where there is no past to go by.

    Example:
        >>> hours = torch.arange(240).view(-1, 1, 1)
        >>> x = torch.randn(240, 4, 3) + 3 * torch.sin(hours * torch.pi / 12)
        >>> model = tfm.fit_dynamics(x[:200])
        >>> x[220, 1, 2] -= 50
        >>> (tfm.anomalies(x, model) < -6).nonzero().tolist()
        [[220, 1, 2]]
    """
    x = in_memory(x, "anomalies")
    check_finite(x, "x", allow_nan=True)
    if model is None:
        check_no_offset(offset)
        with silenced(OutlierWarning):
            model = fit_dynamics(x, seasons, "auto", covariates, nonlinear=False, progress=progress)
    elif isinstance(model, Dynamics):
        FittedEnsemble(model).using(covariates, seasons=seasons)
    else:
        raise TypeError(f"model must be a Dynamics or None, but is a {type(model).__name__}")
    given = History.of(x, check_offset(offset), known_from(covariates, x, len(x), "be as long"))
    with working(x, "anomalies", progress):
        scores = FittedEnsemble(model).by_tiles(_scores, given)
        return as_series(scores, given.dims).masked_fill_(x.isnan(), torch.nan)


def _scores(ensemble: FittedEnsemble, given: History) -> Tensor:
    state, history, grid = ensemble.stretch(given, 0, given.length, 0)
    if state.effects and not state.effects.is_empty:
        design = state.effects.design(history.known, history.dims, history.start, history.length)
        history = history.with_values(state.effects.at(design).removed(history.values))
    scores = anomaly_scores(state, history)
    return scores[:, sent(grid.places, scores)] if grid else scores
