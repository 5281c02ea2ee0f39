import gc
import os
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import torchtfm as tfm
from building import ROOT, build_emulated
from helpers import seeded
from kernel_sweep import emulator_control
from stand_in import HAS_FP32_PRECISION, StandIn, pretend_to_torch
from torchtfm.ops import _dispatch
from torchtfm.ops._library import open_library

SLOW_FOLDERS = ("base", "impute", "native", "project")

settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(100_000)  # Each full collection walks all that torch and the extras hold.


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the data live, such as cuda")


def pytest_collection_modifyitems(items):
    """Long files go first, so that no worker is left with one at the end."""
    items.sort(key=lambda item: item.path.parent.name not in SLOW_FOLDERS)


def pytest_collection_finish():
    gc.freeze()  # pytest and hypothesis force full collections, which need not walk the modules.


@pytest.fixture(scope="session")
def device(request):
    return torch.empty(0, device=request.config.getoption("--device")).device


@pytest.fixture(autouse=True)
def _same_start():
    torch.manual_seed(0)
    # Setting the precision back to "highest" leaves "ieee" here, which outranks later settings.
    if HAS_FP32_PRECISION:
        torch.backends.cuda.matmul.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = (
            "none"
        )


@pytest.fixture(autouse=True)
def _no_open_figures():
    """matplotlib warns of the twenty-first, whichever test opens it."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def draw(device):
    """A simulation with clear factors, on the device under test."""

    def draw(n_times=60, dims=(9, 7), rank=2, seed=0, **options):
        options = {"noise": "independent", "noise_scale": 0.3, "device": device, **options}
        return tfm.simulate(n_times, dims, rank, generator=seeded(seed), **options)

    return draw


@pytest.fixture
def x(draw):
    return draw().x


@pytest.fixture(scope="session")
def _emulated(tmp_path_factory):
    return open_library(build_emulated(tmp_path_factory.mktemp("emulator") / "emulated.so"))


@pytest.fixture
def library(_emulated):
    """csrc/cuda in the emulator."""
    yield _emulated
    for control in ("reversed", "fail_launches", "load_error", "launches"):
        emulator_control(_emulated, control).value = 0


@pytest.fixture
def cuda(library, monkeypatch):
    """A stand-in GPU, whose kernels run in the emulator, on stream 77. Enter it to use it."""
    load, stand_in = _dispatch._load, StandIn("cuda:1")
    monkeypatch.setattr(_dispatch, "_load", lambda kind: library if kind == "cuda" else load(kind))
    monkeypatch.setattr(_dispatch, "_devices", {})
    pretend_to_torch(stand_in, monkeypatch)
    return stand_in


@pytest.fixture
def mps(monkeypatch):
    stand_in = StandIn("mps:0")
    monkeypatch.setattr(_dispatch, "_devices", {})
    pretend_to_torch(stand_in, monkeypatch)
    return stand_in


@pytest.fixture
def one_filler(monkeypatch):
    """A small panel is filled three times over, which only tests of the fill's error need."""
    monkeypatch.setattr("torchtfm._impute.tuning.SMALL_PANEL_FILLERS", 1)


@pytest.fixture
def threads():
    """`make test` gives each worker one thread, which would leave the kernels' own untested."""
    before = torch.get_num_threads()
    torch.set_num_threads(max(before, 2))
    yield
    torch.set_num_threads(before)


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture(scope="session")
def real_data():
    """The publishers' files are not ours to redistribute."""
    folder = Path(os.environ.get("TORCHTFM_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real data are absent; set TORCHTFM_DATA to their folder")
    return folder
