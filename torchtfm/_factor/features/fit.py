"""`fit_features`: from a user's arguments to a `FeatureModel`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, as_tensor, check_finite, check_flag, check_int
from torchtfm._base.tracing import never_compiled
from torchtfm._estimation.in_memory import in_memory, working
from torchtfm._factor.features import tuning
from torchtfm._factor.features.examples import Examples
from torchtfm._factor.features.model import FeatureModel
from torchtfm._factor.features.preparation import Preparation, smoothed
from torchtfm._factor.features.targeting import aimed
from torchtfm._linalg.deterministic import running_sums_
from torchtfm._linalg.sketch import principal_directions

Target: TypeAlias = ArrayLike | Mapping[Any, Any] | None


@never_compiled
def fit_features(
    x: ArrayLike,
    target: Target = None,
    horizon: int = 1,
    *,
    own_past: bool = True,
    count: int | None = None,
    progress: bool | None = None,
) -> FeatureModel:
    """Fit factors of a large panel as features for another model. `transform` then gives them.

    A target y gets one column: what the panel z adds to y's own past, in the regression

        mean(y_{t+1}, ..., y_{t+horizon}) = a' (y_t, y_{t-1}, ...) + b' W' z_t

    It is averaged over principal components W (Stock and Watson, 2002), over components aimed at
    the target (Huang et al., 2022), and over three degrees of smoothing, by their errors on times
    held out. If those show no gain, the column is zero. With no target, the columns are the leading
    principal components.

    Each series is scaled and its wild values are bounded. One that trends is differenced. NaN is a
    gap, which is nowcast from earlier times and from the other series.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled. It must be in memory.
        target: (T,), at the times of `x`, with NaN for a gap. Several are (T, m), or a dict by
            name. A labelled one is matched by time.
        horizon: The steps ahead over which the target is averaged. With 0 it is nowcast.
        own_past: Whether the other model has the target's past too. If not, `a` is left out.
        count: With no target, the number of factors. By default Bai and Ng's, up to 8.

    Returns:
        A `FeatureModel`.

    Example:
        >>> x = tfm.simulate(300, (8, 6), noise="independent", noise_scale=0.3).x
        >>> y = x[:, 0, 0].roll(1) + 0.1 * torch.randn(300)  # The panel leads it by a step.
        >>> model = tfm.fit_features(x[:200], target=y[:200], horizon=1)
        >>> model.names, tfm.transform(x, model).shape
        (('outlook',), torch.Size([300, 1]))
    """
    x, horizon = in_memory(x, "fit_features"), check_int(horizon, "horizon", 0)
    check_finite(x, "x", allow_nan=True)
    dims, own_past = tuple(x.shape[1:]), check_flag(own_past, "own_past")
    targets = _checked_targets(target, x, horizon, own_past)
    if count is not None:
        if targets:
            raise ValueError("count is for features with no target, as each target gets one column")
        count = check_int(count, "count", 1, min(len(x), math.prod(dims)))
    with working(x, "fit_features", progress, "targets") as bar:
        preparation = Preparation.fit(x.flatten(1))
        if not preparation.inverse_scale.any():
            raise ValueError("no series of x varies, so it has no factors")
        z, aims = preparation.applied_to(x.flatten(1)), []
        views = [smoothed(z, span) for span in tuning.SPANS] if targets else []
        for examples in targets.values():
            aims.append(aimed(views, dims, examples))
            bar.advance(1)
        weights = torch.stack([aim.weights for aim in aims], 2) if aims else _factors(z, count)
    return FeatureModel(
        names=tuple(targets) or tuple(f"factor_{n}" for n in range(weights.shape[2])),
        gains=tuple(aim.gain for aim in aims),
        horizon=horizon if targets else None,
        dims=dims,
        _preparation=preparation,
        _spans=tuning.SPANS[: len(weights)],
        _weights=weights,
    )


def _factors(z: Tensor, count: int | None) -> Tensor:
    """(1, series, count), for unit variances. The count minimises Bai and Ng's (2002) IC_p2."""
    directions, variances = principal_directions(z - z.mean(0), count or tuning.MOST_FACTORS)
    if count is None:
        least, total = min(z.shape), z.var(0, correction=0).sum()
        # The criterion always falls as the factors use up the last dimensions.
        rests = (total - running_sums_(variances[: max(least // 2, 1)].clone())).clamp_min(
            1e-6 * total
        )
        penalty = sum(z.shape) / z.numel() * math.log(least)
        count = 1 + int((rests.log() + penalty * torch.arange(len(rests)).to(rests)).argmin())
    sizes = variances.clamp_min(1e-6 * variances[0]).sqrt()
    return (directions / sizes)[None, :, :count].contiguous()


def _checked_targets(target: Any, x: Tensor, horizon: int, own_past: bool) -> dict[str, Examples]:
    """By the name of each one's column."""
    if target is None:
        return {}
    if not isinstance(target, Mapping):
        table = _numbers(target, "target")
        target = (
            dict(enumerate(table.T)) if table.ndim == 2 and table.shape[1] > 1 else {None: table}
        )
    found = {}
    for name, given in target.items():
        title = "target" if name is None else f"target {name!r}"
        values = _numbers(given, title)
        if values.shape not in ((len(x),), (len(x), 1)):
            raise ValueError(
                f"{title} must have one value for each of the {len(x)} time points of x, but has "
                f"shape {tuple(values.shape)}"
            )
        check_finite(values, title, allow_nan=True)
        least = max(tuning.LEAST_TIMES, tuning.FOLDS * horizon) + horizon
        y = values.flatten().to(x)
        examples = Examples.of(y, horizon, own_past) if len(x) >= least else None
        if examples is None or len(examples.times) + tuning.OWN_LAGS + horizon < least:
            raise ValueError(
                f"the history is too short: {title} has {int((~values.isnan()).sum())} values, and "
                f"a horizon of {horizon} needs at least {least}"
            )
        found["outlook" if name is None else f"outlook_{name}"] = examples
    if len(found) < max(len(target), 1):
        raise ValueError(f"target must name each one once, but has the names {list(target)}")
    return found


def _numbers(given: Any, title: str) -> Tensor:
    return as_tensor(np.array(given) if isinstance(given, list | tuple) else given, title).detach()
