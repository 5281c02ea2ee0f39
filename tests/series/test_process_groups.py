"""Each back end gets tensors of a device that it serves. Only one process runs here."""

import sys

import pytest
import torch
import torch.distributed as dist
from torch.distributed.distributed_c10d import BackendConfig

import torchtfm as tfm
from helpers import distance, hide, seeded


@pytest.fixture
def group(monkeypatch):
    """What PyTorch would make of `init_process_group(backend)` on a machine with a GPU."""

    def initialise(backend, count=1):
        with monkeypatch.context() as patch:
            patch.setattr(torch._C, "_get_accelerator", lambda: torch.device("cuda"))
            config = BackendConfig(dist.Backend(backend))
        carried = []

        def collective(tensor, *_, **__):
            assert tensor.device.type in config.get_device_backend_map(), "no back end for it"
            carried.append(tensor.device.type)

        def all_gather(parts, own, group):
            collective(*(part.copy_(own) for part in parts))

        answers = {"is_initialized": True, "get_rank": 0, "get_world_size": count}
        for name, answer in {
            **answers,
            "get_backend": backend,
            "get_backend_config": str(config),
        }.items():
            monkeypatch.setattr(dist, name, lambda *_, answer=answer: answer)
        for name in ("all_reduce", "broadcast"):
            monkeypatch.setattr(dist, name, collective)
        monkeypatch.setattr(dist, "all_gather", all_gather)
        return carried

    return initialise


@pytest.mark.parametrize("place", ["cpu", "cuda"])
@pytest.mark.parametrize(
    "backend", ["undefined", "nccl", "cuda:nccl", "cpu:gloo", "gloo", "cpu:gloo,cuda:nccl"]
)
def test_a_sharded_fit_runs_on_any_back_end(backend, place, group, cuda):
    x = hide(tfm.simulate(30, (5, 4), noise_scale=0.1).x, 0.05)
    wanted = tfm.fit(x, 2, allow_missing=True, generator=seeded())
    carried = group(backend)
    with cuda, tfm.use_backend("reference"):
        model = tfm.fit(tfm.Sharded(x.to(place)), 2, allow_missing=True, generator=seeded())
        assert model.mean.device.type == place
    assert len(carried) > 5
    assert distance(model, wanted) < 1e-9


def test_processes_that_chose_other_kernels_still_meet_on_one_back_end(group, cuda):
    x, calls = tfm.simulate(12, (6, 5), noise_scale=0.1).x, []  # Too short to be condensed.
    for backend in ("native", "reference"):
        calls.append(group("cpu:gloo,cuda:nccl", count=2))
        with cuda, tfm.use_backend(backend):
            tfm.iterative_projection(tfm.Sharded(x.to(cuda.device)), 1, generator=seeded())
    assert calls[0] == calls[1]


def test_the_default_back_end_of_this_machine(tmp_path, monkeypatch, x):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    dist.init_process_group(init_method=f"file://{tmp_path / 'store'}", world_size=1, rank=0)
    try:
        assert distance(tfm.hooi(tfm.Sharded(x), 2), tfm.hooi(x, 2)) < 1e-9
    finally:
        dist.destroy_process_group()
