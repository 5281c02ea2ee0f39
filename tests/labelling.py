"""Labels put on a tensor, and taken off again, by pandas and xarray alone."""

import numpy as np
import pandas as pd
import torch
import xarray as xr

import torchtfm as tfm

KINDS = ("panel", "frame", "array")
MODES = ("shop", "size", "colour")


def labels_of(dims):
    """None of them is in sorted order."""
    makers = (lambda n: f"s{7 * n % 11}", lambda n: 50 - n, lambda n: "RGB"[n])
    return {m: [make(n) for n in range(d)] for m, make, d in zip(MODES, makers, dims, strict=False)}


def months(count):
    return pd.DatetimeIndex(list(pd.date_range("2001-03-31", periods=count, freq="ME")))


def labelled(x, kind, times=None, shuffle=None, labels=None):
    """`shuffle` seeds another order of the times, the labels and the dimensions."""
    coordinates = {"time": months(len(x)) if times is None else times}
    coordinates |= labels or labels_of(x.shape[1:])
    array = xr.DataArray(x.numpy(force=True), coordinates, list(coordinates))
    if shuffle is not None:
        rng = np.random.default_rng(shuffle)
        array = array.isel({dim: rng.permutation(size) for dim, size in array.sizes.items()})
        array = array.transpose(*rng.permutation(array.dims).tolist())
    if kind == "array":
        return array
    array = array.transpose("time", ...)
    times, *indexes = map(array.get_index, array.dims)
    if kind == "panel":
        values, rows = torch.tensor(array.to_numpy()), tuple(map(tuple, indexes))
        return tfm.Panel(values=values, times=tuple(times), labels=rows, modes=array.dims[1:])
    columns = pd.MultiIndex.from_product(indexes) if len(indexes) > 1 else indexes[0]
    frame = pd.DataFrame(array.to_numpy().reshape(len(times), -1), times, columns)
    return frame if shuffle is None else frame.sample(frac=1, axis=1, random_state=shuffle)


def kind_of(data):
    return {tfm.Panel: "panel", pd.DataFrame: "frame", xr.DataArray: "array"}[type(data)]


def times_of(data):
    if kind_of(data) == "panel":
        return list(data.times)
    return list(data.index if kind_of(data) == "frame" else data.get_index("time"))


def values_of(data, labels):
    """The tensor with these modes and labels, each cell looked up by its own."""
    if kind_of(data) == "panel":
        coordinates = dict(zip(data.modes, map(list, data.labels), strict=True))
        data = xr.DataArray(data.values.numpy(), coordinates, ("time", *data.modes))
    if kind_of(data) == "array":
        assert data.sizes == {"time": data.sizes["time"], **{m: len(v) for m, v in labels.items()}}
        return torch.tensor(data.sel(labels).transpose("time", *labels).to_numpy())
    columns = pd.MultiIndex.from_product(labels.values(), names=list(labels))
    if len(labels) > 1:
        data = data.reorder_levels(columns.names, axis=1)
    assert (data.shape[1], data.columns.names) == (len(columns), columns.names)
    numbers = data[columns if len(labels) > 1 else columns.get_level_values(0)].to_numpy()
    return torch.tensor(numbers).reshape(len(data), *map(len, labels.values()))
