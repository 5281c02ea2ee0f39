import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import torchtfm as tfm
from building import ROOT
from helpers import seeded

settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
os.environ["MPLBACKEND"] = "Agg"


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the data live, such as cuda")


@pytest.fixture(scope="session")
def device(request):
    return torch.empty(0, device=request.config.getoption("--device")).device


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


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
def real_data():
    """The publishers' files are not ours to redistribute."""
    folder = Path(os.environ.get("TORCHTFM_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real data are absent; set TORCHTFM_DATA to their folder")
    return folder
