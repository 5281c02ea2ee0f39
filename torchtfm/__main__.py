"""`python -m torchtfm` prints what runs the hot loop here, and `bench` checks and times it."""

import argparse
import sys
from collections.abc import Sequence

import torch

import torchtfm
from torchtfm._bench.report import report


def _main(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(prog="python -m torchtfm", description=__doc__)
    bench = parser.add_subparsers(dest="command").add_parser(
        "bench", help="check the kernels, time the GPU beside the CPU, and print a report"
    )
    bench.add_argument("--device", type=_device, help="such as cuda:1; by default the current GPU")
    bench.add_argument("--quick", action="store_true", help="tiny data: does it run at all?")
    options = parser.parse_args(arguments)
    if options.command is None:
        for name, value in {"torchtfm": torchtfm.__version__, **torchtfm.backend_info()}.items():
            print(f"{name:10} {value or 'none used yet'}")
        return 0
    if options.device is not None and options.device.type == "cpu":
        parser.error("--device names a GPU; the CPU is always timed beside it")
    gpu = options.device or _current_gpu()
    return 0 if report(gpu and _device(str(gpu)), options.quick) else 1


def _current_gpu() -> torch.device | None:
    accelerator = torch.accelerator
    return accelerator.current_accelerator() if accelerator.is_available() else None


def _device(name: str) -> torch.device:
    """With its index, as a tensor on it would give it."""
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0]
        raise argparse.ArgumentTypeError(f"PyTorch cannot use {name!r}: {cause}") from error


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1:]))
