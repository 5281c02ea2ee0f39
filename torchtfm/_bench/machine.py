"""The hardware and the versions that a report's figures belong to."""

import platform
import subprocess
from pathlib import Path

import numpy as np
import torch

import torchtfm
from torchtfm.ops._dispatch import backend_info
from torchtfm.ops._obstacles import dotted, driver_version


def describe(gpu: torch.device | None) -> list[tuple[str, str]]:
    info = backend_info()
    toolkit = f", built with CUDA {torch.version.cuda}" if torch.version.cuda else ""
    return [
        *(_card(gpu) if gpu else [("GPU", "none")]),
        ("CPU", f"{_processor()}, {info['threads']} threads"),
        ("System", platform.platform()),
        ("Python", platform.python_version()),
        ("PyTorch", f"{torch.__version__}{toolkit}"),
        ("NumPy", np.__version__),
        ("torchtfm", torchtfm.__version__),
        ("CPU kernels", info["cpu"]),
        ("CUDA kernels", info["cuda"]),
    ]


def _card(gpu: torch.device) -> list[tuple[str, str]]:
    if gpu.type != "cuda":
        return [("GPU", str(gpu))]
    card, supported = torch.cuda.get_device_properties(gpu), driver_version()
    size = f"{card.total_memory / 2**30:.0f} GiB"
    return [
        ("GPU", f"{card.name} ({gpu}), compute capability {card.major}.{card.minor}, {size}"),
        ("Driver", _driver() + (f", for CUDA up to {dotted(supported)}" if supported else "")),
    ]


def _driver() -> str:
    query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    try:
        return subprocess.check_output(query, text=True, timeout=30).split()[0]
    except (OSError, subprocess.SubprocessError, IndexError):
        return "nvidia-smi gave no version"


def _processor() -> str:
    table = Path("/proc/cpuinfo")
    lines = table.read_text(errors="replace").splitlines() if table.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
