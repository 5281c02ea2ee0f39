"""The processes that hold one series. Only collectives that both gloo and NCCL have are used."""

import contextlib
import os
import time
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_POLLING_SECONDS = 0.001


class Peers:
    """A process that holds the whole series, and so has nothing to exchange."""

    index = 0
    count = 1

    def add(self, tensors: list[Tensor]) -> list[Tensor]:
        return tensors

    def maximum(self, tensor: Tensor) -> Tensor:
        return tensor

    def gather(self, tensor: Tensor) -> list[Tensor]:
        """Each process's tensor, in order. All have one shape."""
        return [tensor]

    def from_first(self, tensor: Tensor) -> Tensor:
        return tensor

    def gather_integers(self, values: Sequence[int]) -> list[list[int]]:
        return [list(values)]

    def exchange(self, outgoing: list[Tensor]) -> list[Tensor]:
        """Sends each process its vector, and gives what each has sent. It may empty `outgoing`."""
        return outgoing

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """For work with no collective in it: an error in one process becomes an error in all."""
        try:
            yield
        except Exception:
            self.gather_integers([1])
            raise
        if [1] in (failures := self.gather_integers([0])):
            raise RuntimeError(
                f"process {failures.index([1])} has failed; that process's error has the details"
            )


class ProcessGroup(Peers):
    def __init__(self, group: Any) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError("Sharded needs torch.distributed.init_process_group to have run")
        self._group = group
        self.index, self.count = dist.get_rank(group), dist.get_world_size(group)
        if self.index < 0:
            raise ValueError("this process is not a member of the group given to Sharded")
        # `get_backend` would only echo what the user asked for, which may have been nothing.
        pairs = (pair.partition(":") for pair in dist.get_backend_config(group).split(","))
        self._served = [device_type for device_type, _, _ in pairs]

    def _carrier(self, device: torch.device) -> torch.device:
        """The device itself if the group has a back end for it, else one for which it has."""
        if device.type in self._served:
            return device
        # With no index, it is the process's current device, which the group was set up for.
        return torch.device("cpu" if "cpu" in self._served else self._served[0])

    def _outgoing(self, tensor: Tensor) -> Tensor:
        """Collectives work in place, so they get a copy."""
        device = self._carrier(tensor.device)
        return tensor.to(device, copy=True, memory_format=torch.contiguous_format)

    def add(self, tensors: list[Tensor]) -> list[Tensor]:
        flat = self._outgoing(torch.cat([tensor.flatten() for tensor in tensors]))
        _finish(dist.all_reduce(flat, group=self._group, async_op=flat.is_cpu))
        parts = flat.to(tensors[0].device).split([tensor.numel() for tensor in tensors])
        return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]

    def maximum(self, tensor: Tensor) -> Tensor:
        result = self._outgoing(tensor)
        _finish(dist.all_reduce(result, dist.ReduceOp.MAX, self._group, result.is_cpu))
        return result.to(tensor.device)

    def gather(self, tensor: Tensor) -> list[Tensor]:
        own = self._outgoing(tensor)
        parts = [torch.empty_like(own) for _ in range(self.count)]
        dist.all_gather(parts, own, group=self._group)
        return [part.to(tensor.device) for part in parts]

    def from_first(self, tensor: Tensor) -> Tensor:
        result = self._outgoing(tensor.detach())
        first = 0 if self._group is None else dist.get_global_rank(self._group, 0)
        _finish(dist.broadcast(result, first, group=self._group, async_op=result.is_cpu))
        return result.to(tensor.device)

    def gather_integers(self, values: Sequence[int]) -> list[list[int]]:
        own = torch.tensor(values, dtype=torch.int64, device="cpu")
        return [part.tolist() for part in self.gather(own)]

    def exchange(self, outgoing: list[Tensor]) -> list[Tensor]:
        sizes, device = list(map(len, outgoing)), outgoing[0].device
        coming = [theirs[self.index] for theirs in self.gather_integers(sizes)]
        flat = torch.cat(outgoing).to(self._carrier(device))
        outgoing.clear()
        incoming = flat.new_empty(sum(coming))
        dist.all_to_all_single(incoming, flat, coming, sizes, self._group)
        return list(incoming.to(device).split(coming))


def _finish(work: Any) -> None:
    """Polls before it sleeps. With every core busy, a sleeper waits milliseconds to be woken."""
    if work is None:
        return
    deadline = time.monotonic() + _POLLING_SECONDS
    while hasattr(os, "sched_yield") and not work.is_completed() and time.monotonic() < deadline:
        os.sched_yield()
    work.wait()
