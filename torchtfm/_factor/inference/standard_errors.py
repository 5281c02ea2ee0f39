"""Standard errors of loadings, and their intervals."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchtfm._base.checks import check_share
from torchtfm._base.context import computing_on
from torchtfm._factor.inference import influence
from torchtfm._factor.inputs import has_another_mean, normalized_by, open_single
from torchtfm._io.state_dicts import HasStateDict
from torchtfm._linalg.student import critical_value
from torchtfm._model import FactorModel
from torchtfm._series.source import SeriesLike

_LEAST_TIMES = 12
_REASONS = {
    ("hosvd", "full_sum", "pairwise"): "its error is mostly a bias that more time does not remove",
    ("pre_averaging", "max_ratio"): "it rests on random samples that the model does not keep",
    ("tipup", "topup", "itipup", "itopup"): "it rests on autocovariances, and not on a regression",
    ("whitened",): "it rests on a filter and on weights that the model does not keep",
    ("huber", "truncated"): "it weighs the data by their own size",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StandardErrors(HasStateDict):
    """The result of `standard_errors`.

    Attributes:
        loadings: For each mode, the (d_k, r_k) standard errors of `model.loadings`.
        degrees_of_freedom: Of the t distribution that goes with them.
        model: The model that they belong to, with any labels.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> errors = tfm.standard_errors(x, model)
        >>> errors.loadings[1].shape
        torch.Size([8, 2])
    """

    loadings: tuple[Tensor, ...]
    degrees_of_freedom: int
    model: FactorModel

    def interval(self, level: float = 0.95) -> tuple[tuple[Tensor, Tensor], ...]:
        """Confidence intervals of the loadings. Each is for one entry, and not for all at once.

        Args:
            level: The confidence level.

        Returns:
            `(low, high)` for each mode, each (d_k, r_k).

        Example:
            >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
            >>> model = tfm.hooi(x, 2)
            >>> errors = tfm.standard_errors(x, model)
            >>> (low, high), _ = errors.interval(0.99)
            >>> bool((low < high).all())
            True
        """
        width = critical_value(check_share(level, "level"), self.degrees_of_freedom)
        pairs = zip(self.model.loadings, self.loadings, strict=True)
        return tuple((a - width * errors, a + width * errors) for a, errors in pairs)

    def to(self, *args: Any, **kwargs: Any) -> StandardErrors:
        """A copy on another device or in another floating dtype.

        Args:
            args: A device, a floating dtype or a tensor, as `Tensor.to` takes them.
            kwargs: Likewise.

        Returns:
            The copy.

        Example:
            >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
            >>> model = tfm.hooi(x, 2)
            >>> errors = tfm.standard_errors(x, model)
            >>> errors.to(torch.float32).loadings[0].dtype
            torch.float32
        """
        model = self.model.to(*args, **kwargs)
        errors = tuple(part.to(model.mean) for part in self.loadings)
        return dataclasses.replace(self, loadings=errors, model=model)

    def __repr__(self) -> str:
        typical = ", ".join(f"{errors.mean().item():.2g}" for errors in self.loadings)
        return (
            f"StandardErrors(dims={self.model.dims}, rank={self.model.rank}, "
            f"degrees_of_freedom={self.degrees_of_freedom}, mean=({typical}))"
        )


def loading_errors(x: SeriesLike, model: FactorModel, allow_missing: bool) -> StandardErrors:
    _check_method(model)
    raw = open_single(x, model)
    if raw.n_times < _LEAST_TIMES:
        raise ValueError(
            f"standard errors need at least {_LEAST_TIMES} time points, but T is {raw.n_times}"
        )
    with torch.no_grad(), computing_on(raw.like.device):
        data, loadings = normalized_by(raw, model, allow_missing, 0)
        if has_another_mean(data, model):
            raise ValueError(
                "x must be the data that the model was fitted to, but has another mean"
            )
        series, shares = (
            influence.filled(data.series, loadings) if data.has_gaps else (data.series, None)
        )
        # The default method projects on one direction of each other mode, and `hooi` on all.
        weights = (
            loadings if model.method == "hooi" else influence.resting_directions(series, loadings)
        )
        variances = influence.loading_variances(series, loadings, weights)
        errors = [variance[0].sqrt() for variance in variances]
        if shares:
            errors = [(e / s).where(s > 0, torch.inf) for e, s in zip(errors, shares, strict=True)]
    return StandardErrors(
        loadings=tuple(errors),
        degrees_of_freedom=influence.count_waves(raw.n_times),
        model=model.to(raw.like),
    )


def _check_method(model: FactorModel) -> None:
    if model.method not in ("hooi", "iterative_projection"):
        reasons = [reason for methods, reason in _REASONS.items() if model.method in methods]
        raise ValueError(
            f"there are no valid standard errors for the method {model.method!r}, as "
            f"{reasons[0] if reasons else 'it is not known how it found its loadings'}; fit with "
            "hooi or the default method"
        )
