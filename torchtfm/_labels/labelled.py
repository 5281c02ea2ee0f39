"""A labelled series taken apart, whatever kind of object it came in."""

import abc
import dataclasses
import datetime
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.axes import Axes
from torchtfm._base.checks import as_tensor, check_series_shape
from torchtfm._base.extras import is_instance
from torchtfm._base.naming import mode_title
from torchtfm._calendar.moments import Moments, read_moments

_TURNED_AT_ONCE = 512


class Layers(NamedTuple):
    """An axis before time, such as that of several draws."""

    name: str
    labels: Sequence[Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Labelled(abc.ABC):
    """Each kind of object has a subclass."""

    source: Any  # The user's object.
    name: str  # Its argument, for messages.
    values: Tensor  # (T, d_1, ..., d_K)
    times: Any  # A tuple, or a pandas index.
    axes: Axes
    has_absent_series: bool = False  # Which the object has no place for, and are NaN here.
    is_rearranged: bool = False  # Whether the axes are a model's, and no longer the source's.
    source_rows: NDArray[Any] | None = None  # Where each time came from, if they were not in order.

    def __post_init__(self) -> None:
        check_series_shape(tuple(self.values.shape))
        _check_distinct(self.axes.modes, f"{self.name} has two modes named")
        for mode, labels in zip(*self.axes, strict=True):
            _check_distinct(labels, f"mode {mode_title(mode)} of {self.name} has two labels")

    @abc.abstractmethod
    def dress(
        self,
        values: Tensor,
        times: Any = None,
        axes: Axes | None = None,
        layers: Layers | None = None,
    ) -> Any:
        """`values` as an object of the source's kind, by default with these times and axes."""

    @property
    def names(self) -> tuple[Any, Any]:
        """Those of the time and of the values, or None."""
        return getattr(self.times, "name", None), None

    def named(self, result: Any) -> Any:
        """For a result with other axes, whose values are still the source's quantity."""
        return result

    @functools.cached_property
    def moments(self) -> Moments | ValueError:
        """Or why the times cannot be read. Most work goes on without them."""
        try:
            moments = read_moments(self.times, self.name)
        except ValueError as error:
            return error
        if getattr(self.times, "ordered", False) and (moments.keys[1:] <= moments.keys[:-1]).any():
            return ValueError(f"the times of {self.name} are categories with their own order")
        return moments

    def in_time_order(self) -> Self:
        if isinstance(self.moments, ValueError):
            _check_distinct(list(self.times), f"{self.name} has two rows for the time")
            return self
        keys = self.moments.keys
        if (keys[1:] > keys[:-1]).all():
            return self
        if (keys != keys).any():
            raise ValueError(f"{self.name} has no time in row {(keys != keys).argmax()}")
        order = keys.argsort(kind="stable")
        if len(repeats := order[1:][np.diff(keys[order]) == 0]):
            raise ValueError(
                f"{self.name} has two rows for the time {self.times[repeats[0]]}; keep one, give "
                "local times their zone, or read a long frame with from_frame"
            )
        return self._sorted(order)

    def _sorted(self, order: NDArray[Any]) -> Self:
        is_tuple = isinstance(self.times, tuple)
        times = tuple(self.times[row] for row in order) if is_tuple else self.times[order]
        values = self.values[order.tolist()]
        return dataclasses.replace(self, values=values, times=times, source_rows=order)


def _check_distinct(entries: Sequence[Any], complaint: str) -> None:
    if len(set(entries)) < len(entries):
        first = {entry: place for place, entry in reversed(list(enumerate(entries)))}
        repeated = next(entry for place, entry in enumerate(entries) if first[entry] != place)
        raise ValueError(f"{complaint} {repeated!r}")


def time_among(names: Sequence[Any], indexes: Sequence[Any]) -> int:
    """The place of the one named "time", or of the only one with dates, or else the first."""
    named = [place for place, name in enumerate(names) if str(name).lower() == "time"]
    dated = [place for place, index in enumerate(indexes) if len(index) and _is_date(index[0])]
    return named[0] if named else dated[0] if len(dated) == 1 else 0


def _is_date(label: object) -> bool:
    others = ("pandas", "Period"), ("cftime", "datetime")
    return isinstance(label, datetime.date) or any(is_instance(label, *kind) for kind in others)


def time_first(array: NDArray[Any], time_axis: int, name: str) -> Tensor:
    """Shares the array's memory where it can. torch transposes far faster than NumPy."""
    by_stride = np.argsort([-abs(stride) for stride in array.strides], kind="stable")
    tensor = as_tensor(array.transpose(by_stride), name).permute(*by_stride.argsort().tolist())
    tensor = tensor.movedim(time_axis, 0)
    if tensor.ndim < 3 or tensor.stride(0) != 1 or not tensor.numel():
        return tensor.contiguous()
    # A few series at a time stay in the cache while they are turned.
    result, rows = tensor.new_empty(tensor.shape), max(1, _TURNED_AT_ONCE // tensor[0, 0].numel())
    for target, source in zip(result.split(rows, 1), tensor.split(rows, 1), strict=True):
        target.copy_(source)
    return result
