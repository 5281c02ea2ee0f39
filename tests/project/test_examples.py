"""The examples and the study's command, run as a user runs them."""

import re
import runpy
import socket
import sys

import numpy as np
import pytest

import torchtfm as tfm
from building import ROOT, run_python


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_demo(run):
    assert "ranks     (2, 2); the truth is (2, 2)" in run("demo")


def test_fama_french(run, tmp_path):
    x = tfm.simulate(200, (10, 10), noise_scale=0.1).x
    np.savez(tmp_path / "data.npz", value=x, equal=x)
    output = run("fama_french", "data.npz")
    assert "iTIP-ER, 1 lags: (2, 2)" in output
    assert len(re.findall(r"^HOOI +\d( +-?\d+){10}$", output, re.MULTILINE)) == 4


def test_french_loadings(run, tmp_path):
    assert "shape=(480, 10, 10)" in run("french_loadings")
    assert (tmp_path / "loadings.png").read_bytes().startswith(b"\x89PNG")


def test_nowcast(run, tmp_path):
    output = run("nowcast")
    bands = re.findall(r"^[A-Z]\w+ +(\S+) +(\S+) +(\S+) +(\S+)$", output, re.MULTILINE)
    assert [float(low) < float(later) < float(high) for low, _, high, later in bands] == [True] * 5
    after = re.search(r"Germany, gdp at 2024-12 moved from \S+ to (\S+),", output)[1]
    assert float(after) == pytest.approx(float(bands[2][1]), abs=0.006)
    assert (tmp_path / "news.png").read_bytes().startswith(b"\x89PNG")


def errors_in(output):
    lines = re.findall(r"^(\S.*?)  +(?:RMSE|scaled quantile loss) (\S+)$", output, re.MULTILINE)
    return {name: float(error) for name, error in lines}


def test_our_forecast_helps_the_neural_forecaster(run):
    errors = errors_in(run("neural_forecaster", "--epochs=3", "--length=72"))
    assert errors["both"] < errors["torchtfm alone"] < 0.99 * errors["network alone"]


def test_the_targeted_feature_helps_the_ridge(run):
    errors = errors_in(run("targeted_features"))
    assert errors["+ targeted feature"] < 0.9 * errors["own past"]


def test_chronos_as_a_member(run):
    errors = errors_in(run("chronos_member", "--windows=1"))
    assert errors["both"] < max(errors["Chronos alone"], errors["torchtfm alone"])


def under_torchrun(example, *arguments):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    return run_python(
        *("-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"),
        *(f"--master-port={port}", ROOT / "examples" / example, *arguments),
        env={"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
    )


def test_sharded_under_torchrun():
    done = under_torchrun("sharded.py")
    assert done.stdout.count("rank (2, 2)") == 2, done.stderr


def test_a_sharded_forecast_under_torchrun():
    done = under_torchrun("sharded_forecast.py", "--items=3")
    assert done.stdout.count("3 of 6 items, seasons (7,), error 0.") == 2, done.stderr


def test_the_study_keeps_finished_cells(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "--quick", "--runs=1", "--jobs=1", f"--out={tmp_path}"])
    runpy.run_module("benchmarks.study", run_name="__main__")
    assert "| 100 x 40 x 40 | IIIb |" in capsys.readouterr().out
    assert (tmp_path / "errors-100x40x40.png").exists()
    lost, *kept = sorted(tmp_path.glob("*/*.json"))
    lost.unlink()
    times = [path.stat().st_mtime_ns for path in kept]
    runpy.run_module("benchmarks.study", run_name="__main__")
    assert lost.exists()
    assert [path.stat().st_mtime_ns for path in kept] == times
