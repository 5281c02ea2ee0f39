"""Real gloo processes, on loopback."""

import datetime
import multiprocessing
import os
import signal
import sys

import torch
import torch.distributed as dist

TIMEOUT = datetime.timedelta(seconds=60)


def serve(index, count, store, connection):
    """Runs each function that it is sent, and sends back the result or the error."""
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", TIMEOUT, count, index)
    while True:
        function, arguments, options = connection.recv()
        try:
            connection.send(function(*arguments, **options))
        except Exception as error:
            connection.send(error)


class Group:
    def __init__(self, count, folder):
        # Forks of one clean process, so that each need not import torch anew.
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["pytest", "torchtfm"])
        self.ends, theirs = zip(*(context.Pipe() for _ in range(count)), strict=True)
        self.processes = [
            context.Process(target=serve, args=(index, count, folder / "store", end))
            for index, end in enumerate(theirs)
        ]

    def __enter__(self):
        for process in self.processes:
            process.start()
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.join()

    def send(self, function, each, *arguments, **options):
        for end, own in zip(self.ends, each, strict=True):
            end.send((function, (own, *arguments), options))

    def receive(self, index):
        assert self.ends[index].poll(2 * TIMEOUT.total_seconds()), "a process hangs"
        return self.ends[index].recv()

    def run(self, function, each, *arguments, **options):
        self.send(function, each, *arguments, **options)
        return [self.receive(index) for index in range(len(self.ends))]


class Dying:
    """An array whose process is killed in the middle of a fit."""

    def __init__(self, array, last_read=3):
        self.last_read = last_read
        self.array, self.shape, self.dtype, self.reads = array, array.shape, array.dtype, 0

    def __getitem__(self, times):
        self.reads += 1
        if self.reads == self.last_read:
            os.kill(os.getpid(), signal.SIGKILL)
        return self.array[times]
