"""Prints the report, a part at a time, so that a crash still leaves what came before it."""

from collections.abc import Sequence

import torch

from torchtfm._base.text import table, table_row
from torchtfm._bench import machine
from torchtfm._bench.checks import check_kernels
from torchtfm._bench.timings import FULL, QUICK, Plan, Timing, measure, tasks
from torchtfm.ops._dispatch import backend_info, unchecked_kernels

_NO_GPU = "PyTorch finds no GPU, so only the CPU half runs. No figure below is a GPU's."
_KEY = (
    'Times are medians in milliseconds, after a warm-up. "Plain" is the same algorithm in plain\n'
    "PyTorch. `impute` and `fit_dynamics` use no kernel, so their two times differ only by chance."
)


def report(gpu: torch.device | None, quick: bool) -> bool:
    """Whether every kernel passed its check, and every call ran."""
    devices = [torch.device("cpu"), *([gpu] if gpu else [])]
    torch.manual_seed(0)
    _show(table("Machine", ["Part", "Which"], machine.describe(gpu)), "")
    if gpu is None:
        _show(_NO_GPU, "")
    passed = [_check(device, quick) for device in devices]
    passed.append(_time(devices, QUICK if quick else FULL))
    for device, choices in backend_info()["gpus"].items():
        _show("", table(f"What ran on {device}", ["Call", "Choice"], choices.items()))
        has_kernels = not isinstance(unchecked_kernels(torch.device(device)), str)
        passed.append(not (has_kernels and "all" in choices))  # Or else one failed at full size.
    return all(passed)


def _check(device: torch.device, quick: bool) -> bool:
    title, kernels = f"Kernels against their twins, on {device}", unchecked_kernels(device)
    if isinstance(kernels, str):
        _show(f"### {title}", "", f"Not checked, as {kernels}.", "")
        return True
    findings = list(check_kernels(kernels, device, quick))
    rows = [
        [op, _name(dtype), f"{error:.0e}", f"FAILED: {fault}" if fault else "passed"]
        for op, dtype, error, fault in findings
    ]
    _show(table(title, ["Kernel", "dtype", "Worst error", "Verdict"], rows), "")
    return not any(finding.fault for finding in findings)


def _time(devices: Sequence[torch.device], plan: Plan) -> bool:
    header = ["Call", "Shape", "dtype", "CPU", "CPU, plain", "Plain / CPU"]
    if len(devices) > 1:
        header += ["GPU", "GPU, plain", "Plain / GPU", "CPU / GPU", "Results differ by"]
    _show(table("Time", header, []))
    all_ran = True
    for task in tasks(plan, devices):
        try:
            cells = _cells(measure(task, devices, plan))
        except (RuntimeError, MemoryError) as error:
            cells, all_ran = [f"FAILED: {type(error).__name__}: {error}".splitlines()[0]], False
        shape = " x ".join(map(str, task.x.shape))
        _show(table_row([task.name, shape, _name(task.x.dtype), *cells]))
    _show("", _KEY)
    return all_ran


def _cells(timing: Timing) -> list[str]:
    times, cells = timing.seconds, []
    for ours, plain in zip(times[::2], times[1::2], strict=True):
        cells += [f"{1000 * ours:.1f}", f"{1000 * plain:.1f}", f"{plain / ours:.2f}"]
    if len(times) > 2:
        cells += [f"{times[0] / times[2]:.2f}", f"{timing.difference:.0e}"]
    return cells


def _name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def _show(*lines: str) -> None:
    print(*lines, sep="\n", flush=True)
