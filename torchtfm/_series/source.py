"""Where the rows of a series come from."""

from __future__ import annotations

import dataclasses
import math
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, as_tensor, check_int, check_series_shape, working_dtype
from torchtfm._io.pickling import PickledBySchema
from torchtfm._series.peers import Peers, ProcessGroup

_MOST_MODES = 12  # Of a sharded series: the processes compare shapes in a message of fixed size.


class Chunked(PickledBySchema):
    """A series that is read block by block, for data larger than memory.

    Args:
        array: (T, d_1, ..., d_K): a NumPy memmap, an HDF5 or zarr array, or anything else with
            `shape`, `dtype` and slices along time.
        memory: The budget in bytes for blocks, their working copies and the sums in flight.
        device: Each block is moved there, if one is given.

    Example:
        >>> import numpy as np
        >>> np.save("x.npy", tfm.simulate(500, (8, 6)).x)
        >>> x = tfm.Chunked(np.load("x.npy", mmap_mode="r"), memory=1 << 16)
        >>> tfm.hosvd(x, 2).rank
        (2, 2)
    """

    def __init__(
        self, array: Any, *, memory: int = 256 << 20, device: torch.device | str | None = None
    ) -> None:
        if not all(hasattr(array, name) for name in ("shape", "dtype", "__getitem__")):
            raise TypeError(
                "array must have a shape and a dtype, and slice along time, as "
                f"np.load(path, mmap_mode='r') does, but is a {type(array).__name__}"
            )
        self._array = array
        self._memory = check_int(memory, "memory", 1)
        self._device = None if device is None else torch.device(device)

    @property
    def shape(self) -> tuple[int, ...]:
        """(T, d_1, ..., d_K)."""
        return tuple(self._array.shape)

    def __getitem__(self, times: slice) -> Tensor:
        """`x[begin:end]` reads that stretch of time into memory."""
        if not isinstance(times, slice) or times.step not in (None, 1):
            raise TypeError(
                f"Chunked is read by a stretch of time, as in x[10:20], not by {times!r}"
            )
        begin, end, _ = times.indices(self.shape[0])
        return _open_chunks(self).read(begin, max(begin, end))[0]

    def __repr__(self) -> str:
        return f"Chunked(shape={self.shape}, memory={self._memory})"


class Sharded(PickledBySchema):
    """A series that the processes of a `torch.distributed` group hold together.

    Shards follow one another in the order of the processes' ranks, and every process makes the same
    call. By default they are stretches of time, and all get the same model.

    Args:
        local_x: This process's shard, of any length, in memory or `Chunked`.
        group: The process group. By default all processes.
        mode: For `fit_dynamics`, `predict` and `forecast`: each process holds its own rows of this
            mode, counted from 0, for all times. It gets the model and the forecasts of those rows.

    Example:
        >>> import torch.distributed as dist
        >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
        >>> tfm.hosvd(tfm.Sharded(tfm.simulate(100, (8, 6)).x), 2).rank
        (2, 2)
        >>> dist.destroy_process_group()
    """

    def __init__(
        self, local_x: ArrayLike | Chunked, group: Any = None, *, mode: int | None = None
    ) -> None:
        # Checked on use, where one process's error can be raised on them all.
        self._local, self._group, self._mode = local_x, group, mode


def is_sharded_by_rows(x: object) -> bool:
    return isinstance(x, Sharded) and x._mode is not None


SeriesLike: TypeAlias = ArrayLike | Chunked | Sharded


@dataclasses.dataclass(frozen=True)
class Source:
    """This process's rows. Batch axes are flattened into one leading axis of members."""

    read: Callable[[int, int], Tensor]  # (batch, end - begin, d_1, ..., d_K)
    empty: Tensor  # No rows, but the right members, modes, dtype and device.
    lengths: tuple[int, ...]  # Of each process's stretch.
    batch_shape: tuple[int, ...] = ()
    block_length: int | None = None  # None if the rows are in memory.
    memory: int = 256 << 20
    peers: Peers = dataclasses.field(default_factory=Peers)
    is_in_cpu_memory: bool = False  # On every process.

    @classmethod
    def in_memory(cls, x: Tensor, batch_shape: tuple[int, ...] = ()) -> Source:
        return cls(_slicer(x), x[:, :0], (x.shape[1],), batch_shape, is_in_cpu_memory=x.is_cpu)

    @property
    def length(self) -> int:
        return self.lengths[self.peers.index]

    @property
    def total_length(self) -> int:
        return sum(self.lengths)

    @property
    def offset(self) -> int:
        return sum(self.lengths[: self.peers.index])

    def during(self, begin: int, end: int) -> Source:
        """A stretch of a source that one process holds."""
        return dataclasses.replace(
            self, read=lambda b, e: self.read(begin + b, begin + e), lengths=(end - begin,)
        )

    def holding(self, x: Tensor) -> Source:
        """This source with other rows, which are in memory."""
        return dataclasses.replace(self, read=_slicer(x), empty=x[:, :0], block_length=None)


def _slicer(x: Tensor) -> Callable[[int, int], Tensor]:
    return lambda begin, end: x if end - begin == x.shape[1] else x[:, begin:end]


def open_source(x: object, batch_dims: int = 0, request: object = "") -> Source:
    """Check x's shape and dtype, reading none of it. Shards also check that `request` is alike."""
    batch_dims = check_int(batch_dims, "batch_dims", 0)
    if isinstance(x, Chunked | Sharded) and batch_dims:
        raise ValueError(f"a batch needs x in memory, but x is {type(x).__name__}")
    if isinstance(x, Sharded):
        return _open_stretches(x, request)
    source = open_local(x, batch_dims)
    check_series_shape((*source.batch_shape, source.length, *source.empty.shape[2:]))
    return source


def open_local(x: object, batch_dims: int = 0) -> Source:
    if isinstance(x, Chunked):
        return _open_chunks(x)
    tensor = as_tensor(x, "x")
    shape = tuple(tensor.shape)
    _check_all_but_length(shape, batch_dims)
    rows = tensor.contiguous().view(math.prod(shape[:batch_dims]), *shape[batch_dims:])
    return Source.in_memory(rows, shape[:batch_dims])


def _check_all_but_length(shape: tuple[int, ...], batch_dims: int = 0) -> None:
    """A shard may be empty, so long as the series is not."""
    if len(shape) < batch_dims + 2 or 0 in shape[:batch_dims] + shape[batch_dims + 1 :]:
        check_series_shape(shape, batch_dims)


def _open_chunks(chunked: Chunked) -> Source:
    array, shape = chunked._array, chunked.shape
    _check_all_but_length(shape)
    is_tensor = isinstance(array.dtype, torch.dtype)
    device = chunked._device or torch.device(
        getattr(array, "device", "cpu") if is_tensor else "cpu"
    )
    dtype = working_dtype(array.dtype if is_tensor else np.dtype(array.dtype), "x", device)
    empty = torch.empty(1, 0, *shape[1:], dtype=dtype, device=device)

    # A quarter of the budget: the rest is for a converted copy, the last block, and the sums.
    needed = 4 * math.prod(shape[1:]) * dtype.itemsize
    if chunked._memory < needed:
        raise ValueError(
            f"memory must be at least {needed} bytes, four time points, but is {chunked._memory}"
        )

    def read(begin: int, end: int) -> Tensor:
        rows = array[begin:end]
        block = as_tensor(rows if is_tensor else np.asanyarray(rows), "x")
        if block.shape != (end - begin, *shape[1:]):
            raise ValueError(f"x has shape {shape}, but x[{begin}:{end}] has {tuple(block.shape)}")
        return block.to(empty).contiguous()[None]

    return Source(read, empty, shape[:1], (), chunked._memory // needed, chunked._memory)


def within(chunked: Chunked, box: tuple[slice, ...]) -> Chunked:
    """These rows of each mode."""
    return Chunked(_Within(chunked._array, box), memory=chunked._memory, device=chunked._device)


class _Within:
    def __init__(self, array: Any, box: tuple[slice, ...]) -> None:
        self._array, self._box, self.dtype = array, box, array.dtype
        self.shape = array.shape[0], *(rows.stop - rows.start for rows in box)
        self.device = getattr(array, "device", "cpu")

    def __getitem__(self, times: slice) -> Any:
        if hasattr(self._array, "chunks") or isinstance(self._array, np.ndarray | Tensor):
            return self._array[(times, *self._box)]  # HDF5 and zarr then read nothing else.
        # Any other array need only slice along time, so whole rows are read, a few at a time.
        step = max(len(range(times.start, times.stop)) * math.prod(self.shape[1:]), 1)
        step = max(step // math.prod(self._array.shape[1:]), 1)
        starts = range(times.start, min(times.stop, self.shape[0]), step)
        rows = (as_tensor(self._array[t : min(t + step, times.stop)], "x") for t in starts)
        return torch.cat([part[(slice(None), *self._box)].clone() for part in rows])


class _Header(NamedTuple):
    """What a process tells the others of its shard."""

    length: int  # Negative if the shard is unusable.
    axis: int
    memory: int  # Zero for a shard in memory.
    is_in_cpu_memory: int
    request_digest: int
    bits: int
    dims: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.length, *self.dims


class Shards(NamedTuple):
    peers: Peers
    local: Source
    axis: int
    shapes: tuple[tuple[int, ...], ...]
    memory: int | None  # The least budget of those that are on disk.
    is_in_cpu_memory: bool


def _exchange(peers: Peers, own: _Header) -> list[_Header]:
    padding = [0] * (_MOST_MODES - len(own.dims))
    rows = peers.gather_integers([*own[:-1], *own.dims, *padding])
    return [
        _Header._make([*row[:-_MOST_MODES], tuple(filter(None, row[-_MOST_MODES:]))])
        for row in rows
    ]


def open_shards(sharded: Sharded, request: object) -> Shards:
    peers = ProcessGroup(sharded._group)
    try:
        local = open_local(sharded._local)
        dims, mode = tuple(local.empty.shape[2:]), sharded._mode
        check_int(len(dims), "the number of modes of a Sharded series", 1, _MOST_MODES)
        axis = 0 if mode is None else check_int(mode, "mode", 0, len(dims) - 1) + 1
    except (TypeError, ValueError):
        _exchange(peers, _Header(-1, 0, 0, False, 0, 0, ()))
        raise
    digest, bits = zlib.crc32(repr(request).encode()), 8 * local.empty.element_size()
    memory = local.memory if local.block_length else 0
    own = _Header(local.length, axis, memory, local.is_in_cpu_memory, digest, bits, dims)
    headers = _exchange(peers, own)
    _check_alike(headers)
    check_series_shape((sum(header.length for header in headers), *dims))
    least = min((header.memory for header in headers if header.memory), default=None)
    is_in_cpu_memory = all(header.is_in_cpu_memory for header in headers)
    return Shards(peers, local, axis, tuple(h.shape for h in headers), least, is_in_cpu_memory)


def _open_stretches(sharded: Sharded, request: object) -> Source:
    shards = open_shards(sharded, request)
    if shards.axis:
        raise ValueError(
            "only the ensemble's fit_dynamics, predict and forecast take shards of a mode; for "
            "anything else, give each process a stretch of time, as Sharded(local_x)"
        )
    return dataclasses.replace(
        shards.local,
        lengths=tuple(shape[0] for shape in shards.shapes),
        # The budget decides how sums are grouped into messages, so all must use the same.
        memory=shards.memory or Source.memory,
        peers=shards.peers,
        is_in_cpu_memory=shards.is_in_cpu_memory,
    )


def _check_alike(headers: list[_Header]) -> None:
    def describe(header: _Header) -> str:
        return f"shape {header.shape} in float{header.bits}"

    def shared(header: _Header) -> object:
        return header.shape[:axis], header.shape[axis + 1 :], header.bits

    for process, header in enumerate(headers):
        if header.length < 0:
            raise ValueError(
                f"the shard of process {process} is not a real array of shape (T, d_1, ..., d_K) "
                "that has the mode given; that process's error has the details"
            )
    axis = headers[0].axis
    for process, header in enumerate(headers):
        if header.axis == axis and shared(header) != shared(headers[0]):
            free = f"the rows of mode {axis - 1}" if axis else "length"
            raise ValueError(
                f"shards may differ in {free} only, but process {process} has {describe(header)} "
                f"and process 0 has {describe(headers[0])}"
            )
        if (header.axis, header.request_digest) != (axis, headers[0].request_digest):
            raise ValueError(
                f"every process must make the same call, but the arguments of process {process} "
                "differ from those of process 0"
            )
