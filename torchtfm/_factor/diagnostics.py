"""Warns where standardising turns an ordinary value into a huge one."""

from torch import Tensor

from torchtfm._base.checks import listing
from torchtfm._base.warning import DataWarning, warn
from torchtfm._estimation.diagnostics import series_names
from torchtfm._factor import tuning


def largest_sizes(standardized: Tensor, order: int) -> Tensor:
    """(d_1, ..., d_K): each series' largest size, over all leading axes."""
    sizes = standardized.detach().abs().nan_to_num_(0)
    return sizes.reshape(-1, *sizes.shape[-order:]).amax(0)


def warn_of_leaps(sizes: Tensor) -> None:
    if cells := series_names(sizes > tuning.LEAP):
        warn(
            DataWarning,
            f"{len(cells)} series barely varied in the fit, and now move by over {tuning.LEAP} "
            f"times that standard deviation, so they dominate the factors: {listing(cells)}; fit "
            "on a stretch in which they move, or without standardize",
        )
