"""Chen and Lam's bootstrapped correlation thresholding (BCorTh)."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple, Unpack

import numpy as np
import torch
from numpy.typing import NDArray

from torchtfm._base.checks import check_int, check_real
from torchtfm._base.warning import RankWarning, warn
from torchtfm._estimation.options import RuleOptions
from torchtfm._estimation.problem import Problem, Rule
from torchtfm._factor.loadings.projection import project_iteratively
from torchtfm._factor.pipeline import choose_rank
from torchtfm._factor.rank.bootstrap_fast_path import poll
from torchtfm._factor.rank.default_run import polled_in_one_call
from torchtfm._factor.rank.panel import choose_for_panel
from torchtfm._factor.rank.voting import Ballot, Count, Verdict
from torchtfm._linalg.modes import Loadings, rowwise_kron
from torchtfm._model import RankEstimate
from torchtfm._series.condense import condensed
from torchtfm._series.draws import Draws, weigh_draws
from torchtfm._series.samples import Samples
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike


class _Settings(NamedTuple):
    n_resamples: int = 50
    keep_probability: float = 1.0
    min_rank: int = 1
    max_rank: int = 10


_DEFAULTS = _Settings()


def bootstrap_rank(
    x: SeriesLike,
    *,
    n_resamples: int = _DEFAULTS.n_resamples,
    keep_probability: float = _DEFAULTS.keep_probability,
    min_rank: int = _DEFAULTS.min_rank,
    max_rank: int = _DEFAULTS.max_rank,
    generator: torch.Generator | None = None,
    **options: Unpack[RuleOptions],
) -> RankEstimate:
    """Count the correlation eigenvalues above `1 + C / sqrt(T)` (Chen and Lam, section 5).

    The correlations are those of the data under `iterative_projection`. Fibres are resampled, C is
    the smallest of 0.1, 0.2, ..., 100 at which the resamples' counts vary least, and the rank is
    their commonest count. With K = 1 there is nothing to resample, and the rank is at the last
    clear gap in the spectrum of the whitened data.

    Args:
        n_resamples: B in the paper.
        keep_probability: The chance that a drawn fibre is kept.
        min_rank: C is searched only where the data, not resampled, give at least this rank.
        max_rank: And at most this one. A warning tells if it limits the answer.

    Returns:
        A `RankEstimate`, with the rank and its evidence.

    Example:
        >>> x = tfm.simulate(300, (20, 16), 1, noise="independent", noise_scale=0.1).x
        >>> tfm.bootstrap_rank(x).rank
        (1, 1)
    """
    max_rank = check_int(max_rank, "max_rank", 1)
    settings = _Settings(
        check_int(n_resamples, "n_resamples", 2),
        check_real(keep_probability, "keep_probability", 0, 1, above=True),
        check_int(min_rank, "min_rank", 0, max_rank),
        max_rank,
    )
    rule = Rule("bootstrap", functools.partial(_choose, settings=settings))
    return choose_rank(rule, x, options, generator)


def _choose(series: Series, draws: Draws, settings: _Settings = _DEFAULTS) -> RankEstimate:
    if len(series.dims) == 1:
        evidence = choose_for_panel(series, "bootstrap", settings.min_rank, settings.max_rank)
        votes = np.bincount(evidence.rank, minlength=settings.max_rank + 1)  # The data's own.
        return dataclasses.replace(evidence, votes=(series.tensor(votes),))
    ballot = Ballot(_thresholds(series.n_times), settings.min_rank, settings.max_rank)
    keeps_all = settings.keep_probability == 1
    quick = keeps_all and polled_in_one_call(series, draws, settings.n_resamples, ballot)
    verdicts = list(map(ballot.verdict, quick or _counts(series, draws, settings, ballot)))

    for mode, verdict in enumerate(verdicts):
        if verdict.is_capped:
            warn(RankWarning, _about_the_cap(series, mode, verdict, ballot))
    # A mode of size 1 has no correlations to judge, and only one possible rank.
    rank = tuple(v.rank if size > 1 else 1 for v, size in zip(verdicts, series.dims, strict=True))
    return RankEstimate(
        rank=rank,
        rule="bootstrap",
        spectra=tuple(series.tensor(np.array(verdict.spectrum)) for verdict in verdicts),
        thresholds=tuple(verdict.threshold for verdict in verdicts),
        votes=tuple(series.tensor(np.array(verdict.votes)) for verdict in verdicts),
        path=(rank,),
    )


def _counts(series: Series, draws: Draws, settings: _Settings, ballot: Ballot) -> list[Count]:
    directions = project_iteratively(Problem(series, (1,) * len(series.dims), draws)).loadings
    random = draws.stream("resamples")
    resamples = [_resample(series, directions, k, settings, random) for k in series.modes]
    return poll(condensed(series), resamples, directions, ballot)


def _about_the_cap(series: Series, mode: int, verdict: Verdict, ballot: Ballot) -> str:
    cure = "call bootstrap_rank with a larger one"
    if series.dims[mode] > series.n_times and verdict.threshold == ballot.thresholds[-1]:
        cure = 'in a mode far longer than T, noise can pass every threshold: try rank="contrast"'
    return f"max_rank={ballot.max_rank} limits the rank of mode {mode}; {cure}"


@functools.lru_cache(maxsize=16)
def _thresholds(n_times: int) -> NDArray[np.float64]:
    constants = np.arange(1, 1001) / 10  # The paper's C.
    return 1 + constants / math.sqrt(n_times)


def _resample(
    series: Series,
    directions: Loadings,
    mode: int,
    settings: _Settings,
    random: np.random.Generator,
) -> Samples:
    """Sample 0 is the data as they are. The rest weight each fibre by how often it was drawn."""
    keys = random.random((settings.n_resamples, series.cells // series.dims[mode]))
    if settings.keep_probability < 1:
        keys[random.random(keys.shape) >= settings.keep_probability] = 1
    projection = rowwise_kron([q.view(-1) for k, q in enumerate(directions) if k != mode])
    return Samples(mode, weigh_draws(projection, keys))


BOOTSTRAP = Rule("bootstrap", _choose)
