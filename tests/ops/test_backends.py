import shutil
import threading

import pytest

import torchtfm as tfm
from building import ROOT, gcc_library, run_python, toolchain

USER = """
import warnings, torch
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import torchtfm as tfm
    x = tfm.simulate(40, (6, 5), 1, noise_scale=0.1).x
    print(tfm.fit(x).rank, tfm.hooi(x, 1).rank, tfm.backend_info()["backend"])
print(sum("torchtfm" in str(w.message) for w in caught), "warnings")
print(tfm.backend_info()["cpu"], torch.cuda.is_initialized())
try:
    with tfm.use_backend("native"):
        pass
except RuntimeError as error:
    print(error)
"""


@pytest.mark.parametrize(
    ("state", "warnings", "cause"),
    [("absent", 0, "not built"), ("junk", 1, "failed to load"), ("stale", 1, "version 0, not")],
)
def test_without_a_sound_library_the_reference_runs(state, warnings, cause, tmp_path):
    shutil.copytree(
        ROOT / "torchtfm", tmp_path / "torchtfm", ignore=shutil.ignore_patterns("*.so", "*.json")
    )
    library = tmp_path / "torchtfm" / "ops" / "libtorchtfm_cpu.so"
    if state == "junk":
        library.write_bytes(b"not a library")
    if state == "stale":
        gcc_library("libstdc++.so")
        (tmp_path / "old.cpp").write_text('extern "C" int tfm_abi_version() { return 0; }')
        toolchain.run([*toolchain.host_compiler(), "-shared", tmp_path / "old.cpp", "-o", library])
    done = run_python("-c", USER, cwd=tmp_path)
    fits, count, info, refusal = done.stdout.splitlines()
    assert (fits, count) == ("(1, 1) (1, 1) reference", f"{warnings} warnings")
    assert cause in info
    assert info.endswith("False")
    assert refusal.startswith("the native back end is not available")


def test_the_choice_is_scoped_to_its_block_and_its_thread():
    elsewhere = []
    with tfm.use_backend("reference"):
        assert tfm.backend_info()["backend"] == "reference"
        thread = threading.Thread(target=lambda: elsewhere.append(tfm.backend_info()["requested"]))
        thread.start()
        thread.join()
    assert [*elsewhere, tfm.backend_info()["requested"]] == ["auto", "auto"]


def test_an_unknown_back_end_lists_the_choices():
    with pytest.raises(ValueError, match="'auto', 'native', 'reference'"), tfm.use_backend("gpu"):
        pass


def test_the_command_line_report():
    lines = dict(line.split(None, 1) for line in run_python("-m", "torchtfm").stdout.splitlines())
    assert (lines["torchtfm"], lines["cpu"]) == (tfm.__version__, tfm.backend_info()["cpu"])
