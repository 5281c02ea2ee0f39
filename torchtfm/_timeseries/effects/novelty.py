"""Checks the covariates of a horizon against what the fit saw."""

from torch import Tensor

from torchtfm._base.warning import ForecastWarning, warn
from torchtfm._timeseries.effects import tuning
from torchtfm._timeseries.effects.design import Design
from torchtfm._timeseries.effects.effects import Effects


def check_horizon(effects: Effects, design: Design, horizon: int, is_live: Tensor) -> bool:
    """Whether one goes where it has never been, which also draws a warning.

    `is_live` is (series, 1). The others, such as pairs that do not exist, need no covariate.
    """
    has_warned = False
    for source, scaling in enumerate(effects.scalings):
        covariate, coming = design.known.covariates[source], design.raw(source)[..., -horizon:]
        title = covariate.title(source)
        lacks = design.by_series(coming.isnan().to(is_live.device)) & is_live
        lacks = lacks.flatten(0, -2).any(0)
        if lacks.any():
            raise ValueError(
                f"{title} must be known to the end of the horizon, but lacks a value at step "
                f"{int(lacks.byte().argmax()) + 1} of {horizon}; only its past may have gaps"
            )
        c = scaling.standardized(coming, design.device).nan_to_num_(0)
        margin = tuning.RANGE_MARGIN * (scaling.highest - scaling.lowest)
        if not scaling.has_moved:
            is_new = (coming - scaling.centre.to(coming)).abs() > 1e-6 * scaling.centre.abs().to(
                coming
            )
            problem = "never moved in the fit, so its change in the horizon has no known effect"
        elif covariate.categories is not None:
            is_new = coming > scaling.most
            problem = "has a category in the horizon that the fit never saw, which gets no effect"
        else:
            is_new = (c < scaling.lowest - margin) | (c > scaling.highest + margin)
            effect = "is extrapolated" if source in effects.sources else "is taken to be none"
            problem = f"leaves the range that it had in the fit, so its effect there {effect}"
        if is_new.any():
            warn(ForecastWarning, f"{title} {problem}")
            has_warned = True
    return has_warned
