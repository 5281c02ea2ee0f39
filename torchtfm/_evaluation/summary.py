"""`summary`, for every kind of model that has one."""

from __future__ import annotations

from torchtfm._base.checks import check_int
from torchtfm._base.offsets import check_offset
from torchtfm._base.tracing import never_compiled
from torchtfm._factor.cp.model import CPModel
from torchtfm._factor.summary import Summary, factor_summary
from torchtfm._forecast.ensemble.dynamics import Dynamics
from torchtfm._forecast.ensemble.summary import DynamicsSummary
from torchtfm._forecast.inputs import check_dims
from torchtfm._forecast.recent import recent
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._forecast.tensor_ar.summary import TensorARSummary, tensor_ar_summary
from torchtfm._model import FactorModel
from torchtfm._series.source import SeriesLike


@never_compiled
def summary(
    x: SeriesLike,
    model: FactorModel | CPModel | TensorAR | Dynamics,
    *,
    n_labels: int = 3,
    offset: int = 0,
) -> Summary | TensorARSummary | DynamicsSummary:
    """The rank and its evidence, each factor's share of the variance, and what loads most on it.

    NaN is a gap. The explained share is then that of the cells seen, and is split among the factors
    by their squares. So is that of a `CPModel`, whose factors overlap.

    For a `TensorAR`, it shows the coefficients with their standard errors. For a `Dynamics`, it
    shows the seasons, and the effects of the covariates and the calendar.

    Args:
        model: A `FactorModel`, a `CPModel`, a `TensorAR` or a `Dynamics`.
        n_labels: The labels to show for each factor.

    Returns:
        A `Summary`, a `TensorARSummary` or a `DynamicsSummary`, which prints as tables.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> tfm.summary(x, model).shares.shape
        torch.Size([2, 2])
    """
    if isinstance(model, TensorAR):
        return tensor_ar_summary(x, model, check_offset(offset))
    if not isinstance(model, Dynamics):
        return factor_summary(x, model, check_int(n_labels, "n_labels", 1), check_offset(offset))
    end, skipped = recent(x, "summary", 1)
    check_dims(end, model.dims)
    return DynamicsSummary(model, skipped + len(end))
