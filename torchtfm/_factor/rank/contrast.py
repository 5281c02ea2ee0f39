"""The contrast rule, which is this project's own: a factor must outdo the same fit on noise."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import torch
from numpy.typing import NDArray

from torchtfm._base.checks import check_int
from torchtfm._base.warning import RankWarning, warn
from torchtfm._estimation.options import RuleOptions
from torchtfm._estimation.problem import Estimate, Problem, Rule
from torchtfm._factor import tuning
from torchtfm._factor.loadings.alternating import alternate
from torchtfm._factor.loadings.decorrelation import check_noise, decorrelate, roomy_ranks
from torchtfm._factor.loadings.statistics import Covariance
from torchtfm._factor.loadings.whitening import WhitenedCovariance, fit_whitening
from torchtfm._factor.pipeline import choose_rank
from torchtfm._factor.rank.panel import choose_for_panel
from torchtfm._linalg.modes import Loadings
from torchtfm._linalg.scatter import Scatter
from torchtfm._model import RankEstimate
from torchtfm._series.draws import Draws
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike

_MAX_RANK = 10


class _Contrast(NamedTuple):
    loadings: Loadings
    ratios: list[NDArray[Any]]  # Each mode's eigenvalues, over the largest that noise gave.

    def thresholds(self) -> list[float]:
        """In a small tensor, a weak factor that is put back in the noise raises its own bar.

        So there a mode's is lower, if the values that pass only that stand apart from the rest.
        """
        if math.prod(loading.shape[-2] for loading in self.loadings) > tuning.SMALL_TENSOR:
            return [tuning.CONTRAST] * len(self.ratios)
        levels = []
        for ratios, loading in zip(self.ratios, self.loadings, strict=True):
            count = int((ratios[: loading.shape[-1]] > tuning.LOW_CONTRAST).sum())
            gap = tuning.LOW_CONTRAST_GAP
            is_apart = 0 < count < len(ratios) and ratios[count - 1] > gap * ratios[count]
            levels.append(tuning.LOW_CONTRAST if is_apart else tuning.CONTRAST)
        return levels

    def count_above(self, levels: Sequence[float]) -> tuple[int, ...]:
        counts = [
            int((ratios[: loading.shape[-1]] > level).sum())
            for ratios, loading, level in zip(self.ratios, self.loadings, levels, strict=True)
        ]
        # A factor that shows in one mode has a loading in them all.
        return tuple(max(count, any(counts) * 1) for count in counts)


def contrast_rank(
    x: SeriesLike,
    *,
    noise: str = "auto",
    max_rank: int = _MAX_RANK,
    generator: torch.Generator | None = None,
    **options: Unpack[RuleOptions],
) -> RankEstimate:
    """Count the eigenvalues of a `whitened` fit that pass 1.5 times those of the same fit on noise.

    The noise is the residuals with each series' sign flipped at random. That keeps their variances,
    tails and dependence over time, but no factor. The answer is 0 in every mode where there is no
    factor. The rule is this project's own. It is backed by simulation and not by proof: see
    docs/methods/ranks.md.

    Args:
        noise: As in `whitened`. Under `"diagonal"`, noise that is correlated between rows passes
            for factors.
        max_rank: The largest rank of any mode. A warning tells if it may limit the answer.

    Returns:
        A `RankEstimate`, with the rank and its evidence.

    Example:
        >>> x = tfm.simulate(300, (20, 16), 1, noise="independent", noise_scale=0.1).x
        >>> tfm.contrast_rank(x).rank
        (1, 1)
    """
    max_rank = check_int(max_rank, "max_rank", 1)
    choose = functools.partial(_choose, noise=check_noise(noise), max_rank=max_rank)
    return choose_rank(Rule("contrast", choose), x, options, generator)


def _choose(
    series: Series, draws: Draws, noise: str = "auto", max_rank: int = _MAX_RANK
) -> RankEstimate:
    if len(series.dims) == 1:
        return choose_for_panel(series, "contrast", 0, max_rank)
    covariances = Covariance().unprojected(series)
    signs = series.tensor(draws.stream("signs").choice([-1.0, 1.0], series.dims))
    limits = roomy_ranks(series, max_rank)
    size, path = tuple(min(limit, tuning.FIRST_CONTRAST_RANK) for limit in limits), []
    while True:
        problem = Problem(series, size, draws, Estimate.of(covariances, size).loadings)
        margin = 1.0
        if white := decorrelate(problem, noise):
            problem = problem._replace(series=white.series, start=white.loadings)
            margin += tuning.MARGIN_PER_ERROR * float(series.decide(white.error)[0])
        contrast = _contrast(problem, size, signs, margin)
        rank = contrast.count_above(contrast.thresholds())
        certain = contrast.count_above([tuning.CERTAIN_CONTRAST] * len(size))
        if rank != certain:
            # The fit took the noise's strongest directions too, which flatters a close call. So
            # the doubtful directions go back into the noise, and must pass again.
            path.append(rank)
            contrast = _contrast(problem._replace(start=contrast.loadings), certain, signs, margin)
            rank = contrast.count_above(contrast.thresholds())
        path.append(rank)
        larger = tuple(
            min(2 * n, limit) if r == n else n
            for r, n, limit in zip(rank, size, limits, strict=True)
        )
        if larger == size:
            break
        size = larger
    if white and not any(rank) and _leading_share(series, covariances) > tuning.MOST_NOISE_SHARE:
        return _choose(series, draws, "diagonal", max_rank)

    for mode in series.modes:
        if rank[mode] == max_rank < series.dims[mode]:
            warn(
                RankWarning,
                f"max_rank={max_rank} may limit the rank of mode {mode}; "
                "call contrast_rank with a larger one",
            )
    return RankEstimate(
        rank=rank,
        rule="contrast",
        spectra=tuple(series.tensor(ratios) for ratios in contrast.ratios),
        thresholds=tuple(contrast.thresholds()),
        path=tuple(path),
    )


def _leading_share(series: Series, covariances: Sequence[Scatter]) -> float:
    """The part of the variance in one direction of every mode, were the modes independent."""
    spectra = [series.decide(matrix.spectrum())[0] for matrix in covariances]
    return math.prod(float(values[0] / values.sum()) for values in spectra)


def _contrast(
    problem: Problem, removed: tuple[int, ...], signs: torch.Tensor, margin: float
) -> _Contrast:
    """Fit the data, and fit the noise that remains once `removed` directions are taken out."""

    def signal(loadings: Loadings) -> Loadings:
        return [a[..., :r] if r else 0 * a[..., :1] for a, r in zip(loadings, removed, strict=True)]

    series, start = problem.series, problem.start or ()
    whitening = fit_whitening(series, signal(start))
    statistic = WhitenedCovariance(whitening)
    problem = problem._replace(start=whitening.scaled(start))
    fit = alternate(problem, statistic, tuning.CONTRAST_FIT)
    loadings = whitening.unscaled(fit.loadings)

    noise = series.map(lambda block: block.residuals(signal(loadings)).mul_(signs))
    null = alternate(problem._replace(series=noise), statistic, tuning.CONTRAST_FIT)
    ratios = []
    limits = torch.finfo(series.like.dtype)
    for matrix, noise_matrix, size in zip(fit.matrices, null.matrices, problem.rank, strict=True):
        values = matrix.spectrum(min(2 * size, matrix.size))[0]
        # Without noise, the level is what rounding leaves.
        level = (margin * noise_matrix.spectrum(1)[0]).maximum(100 * limits.eps * values[:1])
        ratios.append(series.decide(values / level.clamp_min(limits.tiny)))
    return _Contrast(loadings, ratios)


CONTRAST = Rule("contrast", _choose, uses_lags=True)
