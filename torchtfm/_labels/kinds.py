"""The kinds of labelled object."""

from typing import Any

from torchtfm._base.extras import is_instance
from torchtfm._labels.arrays import LabelledArray
from torchtfm._labels.frames import LabelledFrame
from torchtfm._labels.labelled import Labelled
from torchtfm._labels.panels import LabelledPanel
from torchtfm._labels.series import LabelledSeries
from torchtfm._readers.panel import Panel


def is_labelled(value: object) -> bool:
    return _kind(value) is not None


def taken_apart(value: Any, name: str) -> Labelled:
    """With its rows in time order."""
    data: Labelled = _kind(value).of(value, name)
    return data.in_time_order()


def _kind(value: object) -> Any:
    if isinstance(value, Panel):
        return LabelledPanel
    if is_instance(value, "pandas", "DataFrame"):
        return LabelledFrame
    if is_instance(value, "pandas", "Series"):
        return LabelledSeries
    return LabelledArray if is_instance(value, "xarray", "DataArray") else None
