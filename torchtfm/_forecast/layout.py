"""The names of a prediction's axes: for its totals, and for its table."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from torch import Tensor

from torchtfm._base.axes import find_mode
from torchtfm._base.checks import is_missing, listing
from torchtfm._base.extras import require
from torchtfm._base.indexes import grid_index
from torchtfm._base.naming import default_modes

Groups: TypeAlias = Mapping[Any, Hashable] | Sequence[Hashable] | Callable[[Any], Hashable] | Any
Over: TypeAlias = Hashable | Sequence[Hashable] | Mapping[Any, Groups | None]
# For each axis, time first: None to keep it, () to add it up, or each row's group.
Plan: TypeAlias = tuple[tuple[int, ...] | None, ...]


class Layout(NamedTuple):
    """Time is the first axis."""

    names: tuple[Any, ...]
    labels: tuple[Any, ...]  # A sequence for each axis.
    value_name: Any = None

    @classmethod
    def numbered(cls, shape: Sequence[int]) -> Layout:
        horizon, *dims = shape
        return cls(("step", *default_modes(len(dims))), (range(1, horizon + 1), *map(range, dims)))

    def summed(self, over: Over) -> tuple[Plan, Layout]:
        """A total over times keeps the axis, and takes the first of them as its label."""
        plan: list[tuple[int, ...] | None] = [None] * len(self.names)
        labels = list(self.labels)
        for name, groups in self._with_groups(over):
            axis = self.axis(name, "sum")
            if plan[axis] is not None:
                raise ValueError(f"sum names {name!r} twice")
            if groups is None and axis:
                plan[axis] = ()
                continue
            rows = self.labels[axis]
            keys = [0] * len(rows) if groups is None else _keys(groups, rows, name)
            distinct = _in_order(keys) if axis else list(dict.fromkeys(keys))
            place = {key: index for index, key in enumerate(distinct)}
            plan[axis] = tuple(place[key] for key in keys)
            labels[axis] = distinct if axis else [rows[keys.index(key)] for key in distinct]
        kept = [axis for axis, groups in enumerate(plan) if groups != ()]
        names = tuple(self.names[axis] for axis in kept)
        return tuple(plan), self._replace(names=names, labels=tuple(labels[axis] for axis in kept))

    def table(self, means: Tensor, quantiles: Mapping[float, Tensor]) -> Any:
        """A row for each cell that exists."""
        columns = {"mean" if self.value_name is None else self.value_name: means}
        columns |= {f"q{level}": values for level, values in quantiles.items()}
        if taken := [name for name in columns if name in self.names]:
            raise ValueError(f"a mode is named {taken[0]!r}, which the result needs; rename it")
        numbers = {name: values.numpy(force=True).ravel() for name, values in columns.items()}
        frame = require("pandas", "to_frame").DataFrame(
            numbers, grid_index(self.names, self.labels)
        )
        return frame[~means.isnan().numpy(force=True).ravel()].reset_index()

    def _with_groups(self, over: Any) -> list[tuple[Any, Any]]:
        if isinstance(over, Mapping):
            return list(over.items())
        is_several = isinstance(over, list | tuple | set | range) and over not in self.names
        return [(name, None) for name in (over if is_several else [over])]

    def axis(self, name: object, caller: str) -> int:
        modes = self.names[1:]
        if isinstance(name, Hashable) and name not in modes and name in ("time", self.names[0]):
            return 0
        if (mode := find_mode(name, modes)) is not None:
            return 1 + mode
        raise ValueError(
            f"{caller} takes 'time', or a mode's name or number, but got {name!r}; the modes are "
            f"{listing(list(map(repr, modes)))}"
        )


def _keys(groups: Any, labels: Sequence[Any], name: object) -> list[Any]:
    """Each label's group."""
    if hasattr(groups, "to_series"):  # An index, or a DataArray.
        groups = groups.to_series() if hasattr(groups, "dims") else groups.tolist()
    if hasattr(groups, "items"):
        known: dict[Any, Any] = {}
        for label, key in groups.items():
            if known.setdefault(label, key) != key and key == key:
                raise ValueError(f"{label!r} of {name!r} is in both {known[label]!r} and {key!r}")
        keys = [known.get(label) for label in labels]
    elif callable(groups):
        keys = list(map(groups, labels))
    elif isinstance(groups, str) or not hasattr(groups, "__len__"):
        raise TypeError(
            f"the groups of {name!r} must be a mapping, a sequence or a function, not {groups!r}"
        )
    else:
        keys = groups.tolist() if hasattr(groups, "tolist") else list(groups)
        if len(keys) != len(labels):
            raise ValueError(f"{name!r} has {len(labels)} rows, but {len(keys)} groups are given")
    if lacking := [repr(row) for row, key in zip(labels, keys, strict=True) if is_missing(key)]:
        raise ValueError(f"no group is given for {listing(lacking)} of {name!r}")
    return keys


def _in_order(keys: list[Any]) -> list[Any]:
    distinct = list(dict.fromkeys(keys))
    try:
        return sorted(distinct)
    except TypeError:
        return distinct
