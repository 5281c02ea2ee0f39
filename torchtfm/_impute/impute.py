"""Filling gaps, and drawing what they may have held."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, check_flag
from torchtfm._base.limits import check_draws
from torchtfm._base.offsets import OffsetLike
from torchtfm._base.tracing import never_compiled
from torchtfm._base.warning import Abridged
from torchtfm._estimation.in_memory import check_no_offset, checked, in_memory, working
from torchtfm._estimation.options import Options, check_keywords
from torchtfm._factor.state_space.model import StateSpace, check_state_space
from torchtfm._factor.state_space.uses import (
    Quantiles,
    check_quantiles,
    drawn_cells,
    smoothed_cells,
)
from torchtfm._impute.draws import gap_draws
from torchtfm._impute.factor_model import fill_by_model
from torchtfm._impute.tiled import tile_fillers
from torchtfm._model import FactorModel
from torchtfm._series.draws import Draws
from torchtfm._series.holding import Holding
from torchtfm._series.source import Chunked, SeriesLike, Sharded
from torchtfm._timeseries.nesting import absent_series
from torchtfm._timeseries.seasonality.periods import Seasons


@never_compiled
def impute(
    x: SeriesLike,
    model: FactorModel | StateSpace | None = None,
    *,
    seasons: Seasons = "auto",
    robust: bool = True,
    offset: OffsetLike = None,
    quantiles: Quantiles = None,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> Tensor:
    """`x` with each NaN filled. Observed cells are kept as they are.

    With no model, the fill is `E[gaps | observed]` under Gaussian processes whose covariances are
    diagonal in learnt Kronecker bases. They are fitted by stochastic EM (Celeux and Diebolt, 1985),
    and stacked with simple fills by their errors on held-out cells. With a `FactorModel` it is the
    model's value, given the other cells of that time point. With a `StateSpace` it is the
    smoother's, given all of `x`, so the last rows are nowcasts. Where one mode is nested in
    another, the pairs that do not exist stay NaN.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled. With a `FactorModel` it may also be a
            batch, `Chunked` or `Sharded`.
        model: A `FactorModel`, a `StateSpace`, or None to choose every setting from the data.
        seasons: "auto" to find them, a period in time steps, several periods, or () for none.
            With dates, the calendar counts as it does in `fit_dynamics`.
        robust: With no model, whether to fill as if wild values were gaps. A warning names them,
            and they are kept. A gap before a launch or after a stop is then zero.
        generator: Seeds the search. By default the seed is fixed, so the same data get one fill.

    Returns:
        A copy of `x` in memory, or for labelled data an object of their kind.

    Example:
        >>> x = tfm.simulate(40, (3, 2)).x
        >>> x[10:14, 0] = torch.nan
        >>> bool(tfm.impute(x).isnan().any())
        False
    """
    draws = Draws(torch.Generator().manual_seed(0) if generator is None else generator)
    check_keywords("impute", Options(progress=progress), Options)
    levels = check_quantiles(quantiles, model)
    if isinstance(model, StateSpace):
        x = _for_state_space(x, "impute", seasons)
        return _without_absent(smoothed_cells(x, model, levels), absent_series(x))
    if model is not None:
        if not isinstance(model, FactorModel):
            raise TypeError(
                f"model must be a FactorModel or a StateSpace, but is a {type(model).__name__}"
            )
        if not (isinstance(seasons, str) and seasons == "auto"):
            raise ValueError(
                "a FactorModel has the seasons of its fit; pass it or seasons, not both"
            )
        filled = fill_by_model(x, model, offset, progress)
        is_one = not isinstance(x, Chunked | Sharded) and filled.ndim == len(model.dims) + 1
        return _without_absent(filled, absent_series(in_memory(x, "impute"))) if is_one else filled
    check_no_offset(offset)
    x = in_memory(x, "impute without a model")
    census, periods = checked(Holding.of(x), seasons)
    if not census.has_gaps:
        return x.clone()
    result, is_robust = x.clone(memory_format=torch.contiguous_format), check_flag(robust, "robust")
    with working(x, "impute", progress) as bar, Abridged():
        for tile, adjusted, own in tile_fillers(x, census, periods, is_robust, draws, bar):
            fill = torch.stack([filler.fill() for filler in own]).mean(0)
            tile.paste(adjusted.filled(adjusted.values(fill)), result)
    return _without_absent(result, census.absent())


@never_compiled
def sample_gaps(
    x: ArrayLike,
    n_draws: int,
    *,
    model: StateSpace | None = None,
    seasons: Seasons = "auto",
    robust: bool = True,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> Tensor:
    """Copies of `x`, each with its gaps drawn anew, for multiple imputation (Rubin, 1987).

    The draws scatter around the fill of `impute(x)`, as widely as it errs on held-out cells. Within
    one draw, gaps move together as the data do. Counts are drawn as whole numbers, and a series
    that is often zero by itself, from a distribution whose mean is the fill.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled. It must be in memory.
        n_draws: The number of copies.
        model: A `StateSpace`, whose smoother then makes the draws.
        seasons: As in `impute`.
        robust: As in `impute`.

    Returns:
        (n_draws, T, d_1, ..., d_K). For labelled data, an object of their kind with an axis of
        draws, or a tuple of panels.

    Example:
        >>> x = tfm.simulate(40, (3, 2)).x
        >>> x[10:14, 0] = torch.nan
        >>> tfm.sample_gaps(x, 5).shape
        torch.Size([5, 40, 3, 2])
    """
    check_keywords("sample_gaps", Options(progress=progress), Options)
    if model is not None:
        x, rng = _for_state_space(x, "sample_gaps", seasons), Draws(generator).stream("deviations")
        count = check_draws(n_draws, "n_draws", x.numel())
        return _without_absent(
            drawn_cells(x, check_state_space(model), count, rng), absent_series(x)
        )
    x = in_memory(x, "sample_gaps")
    census, periods = checked(Holding.of(x), seasons)
    draws, n_draws = Draws(generator), check_draws(n_draws, "n_draws", x.numel())
    result = x.expand(n_draws, *x.shape).clone(memory_format=torch.contiguous_format)
    if not census.has_gaps:
        return result
    rng, is_robust = draws.stream("deviations"), check_flag(robust, "robust")
    with working(x, "sample_gaps", progress) as bar, Abridged():
        for tile, adjusted, own in tile_fillers(x, census, periods, is_robust, draws, bar):
            sources = [gap_draws(adjusted.panel, filler, rng) for filler in own]
            for out, source in zip(result, itertools.cycle(sources), strict=False):
                tile.paste(adjusted.filled(adjusted.drawn(*next(source), rng)), out)
                bar.advance(1)
    return _without_absent(result, census.absent())


def _for_state_space(x: object, caller: str, seasons: object) -> Tensor:
    if not (isinstance(seasons, str) and seasons == "auto"):
        raise ValueError("a StateSpace has no seasons; pass it or seasons, not both")
    return in_memory(x, f"{caller} with a StateSpace")


def _without_absent(filled: Tensor, is_absent: Tensor | None) -> Tensor:
    return filled if is_absent is None else filled.masked_fill(is_absent, torch.nan)
