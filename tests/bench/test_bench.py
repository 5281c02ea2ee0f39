"""`python -m torchtfm bench`, on the CPU and on the stand-in GPU. No time here means anything."""

import re
import time

import pytest
import torch

from torchtfm.__main__ import _main
from torchtfm._bench import measuring, timings
from torchtfm.ops._native import Kernels


@pytest.fixture
def only_fits(monkeypatch):
    monkeypatch.setattr("torchtfm._bench.report.QUICK", timings.QUICK._replace(panels=[]))


def rows(text, first):
    return [line.strip("| ").split(" | ") for line in re.findall(rf"^\| {first} .*", text, re.M)]


def test_without_a_gpu_the_cpu_half_runs_and_says_so(capsys, monkeypatch):
    monkeypatch.setattr("torch.accelerator.is_available", lambda: False)
    assert _main(["bench", "--quick"]) == 0
    text = capsys.readouterr().out
    assert "finds no GPU, so only the CPU half runs" in text
    assert "GPU, plain" not in text
    timed = rows(text, "(?:fit|impute|fit_dynamics)")
    assert [row[0] for row in timed] == ["fit", "fit", "impute", "fit_dynamics"]
    for *_, ours, plain, ratio in timed:
        assert float(ratio) == pytest.approx(float(plain) / float(ours), rel=0.2)


def test_with_a_gpu_each_clock_is_read_after_a_warm_up_and_a_wait(
    cuda, only_fits, capsys, monkeypatch
):
    readings = []

    def clock():
        readings.append((cuda.is_busy, cuda.waits["AutotunedKernels._timed"]))
        return time.perf_counter()

    monkeypatch.setattr(measuring, "time", type("Clock", (), {"perf_counter": clock}))
    with cuda:
        assert _main(["bench", "--quick"]) == 0
    # Four readings for each device in a row. The CPU's run while the device may be busy.
    on_device = [readings[first + 4 : first + 8] for first in (0, 8)]
    assert [len(set(row)) for row in on_device] == [1, 1]
    assert not any(is_busy for is_busy, _ in readings[4:8] + readings[12:])
    text = capsys.readouterr().out
    assert rows(text, "GPU") == [["GPU", "stand-in (cuda:1), compute capability 8.9, 24 GiB"]]
    assert rows(text, "PyTorch")[0][1].startswith(torch.__version__)
    assert len(rows(text, "Driver")) == 1
    assert [row[-1] for row in rows(text.partition("on cuda:1")[2], r"\w+ \| float..")] == [
        "passed"
    ] * 10
    assert [(len(row), float(row[-1]) < 1e-3) for row in rows(text, "fit")] == [(11, True)] * 2
    assert "the kernel ran at" in text.partition("What ran on cuda:1")[2]


def test_a_wrong_kernel_fails_the_report(cuda, only_fits, capsys, monkeypatch):
    right = Kernels._fibre_sum

    def wrong(self, x, *rest):
        return right(self, x, *rest) * (1 if x.is_cpu else 1.001)

    monkeypatch.setattr(Kernels, "_fibre_sum", wrong)
    with cuda:
        assert _main(["bench", "--quick"]) == 1
    verdicts = [row[-1] for row in rows(capsys.readouterr().out, "fibre_sum")]
    assert verdicts == ["passed"] * 2 + ["FAILED: it disagrees with its twin"] * 2


def test_a_call_that_fails_leaves_the_rest_of_the_report(mps, only_fits, capsys, monkeypatch):
    def fit(x):
        raise torch.OutOfMemoryError("no room\nat all")

    monkeypatch.setattr(timings, "_fit", fit)
    with mps:
        assert _main(["bench", "--quick"]) == 1
    text = capsys.readouterr().out
    assert rows(text, "fit") == [
        ["fit", "40 x 9 x 7", "float32", "FAILED: OutOfMemoryError: no room"]
    ]
    assert "Not checked, as there are no kernels for mps" in text


@pytest.mark.parametrize(("name", "cause"), [("gpu", "cannot use 'gpu'"), ("cpu", "names a GPU")])
def test_a_bad_device_is_refused(name, cause, capsys):
    with pytest.raises(SystemExit):
        _main(["bench", "--device", name])
    assert cause in capsys.readouterr().err
