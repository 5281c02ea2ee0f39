"""The default fit's warning. It speaks only once another call has done better on the same data."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.naming import mode_name
from torchtfm._base.warning import FitWarning, silenced, warn
from torchtfm._estimation.problem import Estimate, Method, Problem
from torchtfm._factor import tuning
from torchtfm._factor.loadings.alternating import HOOI
from torchtfm._factor.loadings.diagnostics import is_suspect
from torchtfm._factor.loadings.whitened import WHITENED, has_lone_row, lacks_gap
from torchtfm._factor.pipeline import Fit, choose, solve
from torchtfm._factor.rank.contrast import CONTRAST
from torchtfm._linalg.least_squares import fitted
from torchtfm._linalg.modes import Loadings
from torchtfm._series.block import Block


class _Opinion(NamedTuple):
    fault: str
    call: str
    merit: str


def warn_if_bettered(fit: Fit) -> None:
    if not is_suspect(fit.data.series, fit.estimate, fit.spectra, fit.evidence):
        return
    with torch.no_grad(), silenced(FitWarning):
        clear = _clear_factors(fit)
        opinions = [] if clear is None else _beside_clear(fit, clear)
        if clear is None or opinions:  # Or else least squares would gain only by following noise.
            opinions += _beside_least_squares(fit)
    if opinions:
        faults = ", and ".join(opinion.fault for opinion in opinions)
        cures = "; ".join(f"{opinion.call} {opinion.merit}" for opinion in opinions)
        warn(FitWarning, f"this fit cannot be trusted: {faults}. With the same options, {cures}")


def _clear_factors(fit: Fit) -> Estimate | None:
    """The whitened fit at the contrast rank, if a wide gap follows it in every mode."""
    series, rank = fit.data.series, choose(CONTRAST, fit.data, fit.draws).rank
    if not all(rank):
        return None
    estimate = _refitted(fit, WHITENED, rank)
    # One quiet row can pass for a factor once it is whitened.
    doubts = [has_lone_row(a) for a in estimate.loadings if a.shape[1] > 2 * a.shape[2]]
    doubts.append(lacks_gap(estimate, tuning.CLOSE))
    return None if series.decide(torch.cat(doubts).any()) else estimate


def _beside_clear(fit: Fit, clear: Estimate) -> list[_Opinion]:
    """A rank that the user has chosen may be low on purpose."""
    own, rank = _rank(fit.estimate.loadings), _rank(clear.loadings)
    sines = fit.data.series.decide(_sines(fit.estimate.loadings, clear.loadings)).tolist()
    is_default = fit.evidence is not None and fit.evidence.rule == "bootstrap"
    lost = [k for k, count in enumerate(rank) if is_default and own[k] < count]
    astray = [k for k, sine in enumerate(sines) if sine > tuning.ASTRAY]
    if not lost and not astray:
        return []
    if lost:
        fault = f"its rank {own} has lost a factor in mode {mode_name(lost[0])}"
    else:
        fault = f"at its rank {own}, a loading of mode {mode_name(astray[0])} is no clear factor"
    merit = (
        f"finds rank {rank}, and there each mode's last factor is over {1 / tuning.CLOSE:.0f} "
        "times as strong as all that is left"
    )
    return [_Opinion(fault, 'fit(x, "contrast", method="whitened")', merit)]


def _beside_least_squares(fit: Fit) -> list[_Opinion]:
    rank = _rank(fit.estimate.loadings)
    if len(rank) == 1:  # The default is then least squares itself.
        return []
    own, best = _explained(fit, [fit.estimate.loadings, _refitted(fit, HOOI, rank).loadings])
    if best <= tuning.MUCH_MORE * own:
        return []
    unsettled = "" if fit.estimate.converged else ", with loadings that do not settle"
    fault = f"it explains only {own:.1%} of the variance{unsettled}"
    return [_Opinion(fault, f'fit(x, {rank}, method="hooi")', f"explains {best:.1%}")]


def _refitted(fit: Fit, method: Method, rank: tuple[int, ...]) -> Estimate:
    return solve(method, fit.data, Problem(fit.data.series, rank, fit.draws))[0]


def _rank(loadings: Loadings) -> tuple[int, ...]:
    return tuple(loading.shape[-1] for loading in loadings)


def _sines(own: Loadings, others: Loadings) -> Tensor:
    """For each mode, how far the worst of its own directions lies from the other's space."""
    outside = (a - b @ (b.mT @ a) for a, b in zip(own, others, strict=True))
    return torch.cat([torch.linalg.matrix_norm(part, 2) for part in outside])


def _explained(fit: Fit, candidates: Sequence[Loadings]) -> list[float]:
    def explained(block: Block, loadings: Loadings) -> Tensor:
        if not fit.data.has_gaps:
            return block.explained(loadings)
        return (fitted(block.centred(), loadings) * block.centred()).nansum().view(1)

    def terms(block: Block) -> list[Tensor]:
        squares = block.centred().square().nansum()
        return [squares, torch.cat([explained(block, loadings) for loadings in candidates])]

    series = fit.data.series
    squares, parts = series.total(terms, longest=series.slab_length())
    shares: list[float] = series.decide(parts / squares).tolist()
    return shares
