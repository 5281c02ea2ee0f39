"""Installs from the source distribution, and fits from outside the checkout."""

import re
import shutil
import tarfile
import zipfile

import pytest

from building import ROOT, gcc_library, run_python, toolchain

PIP = "--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir", "--verbose"
USER = """
import torchtfm as tfm
model = tfm.fit(tfm.simulate(40, (6, 5), 1, noise_scale=0.01).x)
print(tfm.__file__, model.rank, tfm.backend_info()["backend"])
"""


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sdist")
    ignore = shutil.ignore_patterns(".*", "build", "*.egg-info", "results", "dist", "site")
    source = shutil.copytree(ROOT, folder / "source", ignore=ignore)
    done = run_python("-m", "build", "--sdist", "--no-isolation", "--outdir", folder, source)
    assert done.returncode == 0, done.stderr
    return next(folder.glob("*.tar.gz"))


def pip(*arguments, **env):
    return run_python("-m", "pip", *arguments, *PIP, env={"TORCHTFM_REQUIRE_NATIVE": "0", **env})


def fit_in(folder):
    done = run_python("-c", USER, cwd=folder)
    assert done.stdout.startswith(str(folder)), done.stderr
    return done.stdout.split(maxsplit=1)[1].strip()


def test_a_wheel_runs_natively_even_if_the_cuda_build_failed(sdist, tmp_path):
    gcc_library("libstdc++.so")
    done = pip("wheel", sdist, "--wheel-dir", tmp_path, TORCH_CUDA_ARCH_LIST="1.0")
    assert ("cuda kernels were not built" in done.stderr) == bool(toolchain.find_nvcc())
    (wheel,) = tmp_path.glob("*-py3-none-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {"torchtfm/py.typed", "torchtfm/_labels/functions.pyi"} <= set(archive.namelist())
    pip("install", wheel, "--target", tmp_path / "site")
    assert fit_in(tmp_path / "site") == "(1, 1) native"
    report = run_python("-m", "torchtfm", "bench", "--quick", cwd=tmp_path / "site")
    assert report.returncode == 0, report.stderr
    assert "| fit_dynamics |" in report.stdout
    cause = "TORCH_CUDA_ARCH_LIST is '1.0'" if toolchain.find_nvcc() else "nvcc was not found"
    assert f"the cuda kernels were not built: {cause}" in report.stdout


def test_the_sdist_has_what_its_tests_need_and_a_page_that_pypi_can_show(sdist):
    with tarfile.open(sdist) as archive:
        names = {name.partition("/")[2]: name for name in archive.getnames()}
        page = archive.extractfile(names["PKG-INFO"]).read().decode()
    for folder in ("tests", "benchmarks", "examples", "csrc", "docs/pictures"):
        files = (path for path in (ROOT / folder).rglob("*.*") if path.suffix != ".pyc")
        assert {path.relative_to(ROOT).as_posix() for path in files} <= set(names)
    links = re.findall(r"\]\((.+?)\)", page)
    assert "The tutorials use real data" in page
    assert {link.partition(":")[0] for link in links} == {"https"}


def test_without_a_compiler_the_install_succeeds_and_says_so(sdist, tmp_path):
    env = {"CXX": "no-such-compiler", "TORCHTFM_BUILD_CUDA": "0"}
    assert pip(
        "install", sdist, "--target", tmp_path, TORCHTFM_REQUIRE_NATIVE="1", **env
    ).returncode
    done = pip("install", sdist, "--target", tmp_path, **env)
    assert "cannot run no-such-compiler" in done.stderr
    assert fit_in(tmp_path) == "(1, 1) reference"
    info = run_python("-m", "torchtfm", cwd=tmp_path).stdout
    assert "cpu kernels were not built: cannot run no-such-compiler" in info
    assert "cuda kernels were not built: TORCHTFM_BUILD_CUDA was 0" in info


def pretending(sdist, folder, system, machine):
    """The sources, with a toolchain that believes itself on another platform."""
    shutil.unpack_archive(sdist, folder)
    (path,) = folder.glob("*/csrc/toolchain.py")
    path.write_text(
        f"{path.read_text()}\nfrom types import SimpleNamespace\n"
        f"sys = SimpleNamespace(platform={system!r})\n"
        f"platform = SimpleNamespace(machine=lambda: {machine!r})\n"
    )
    return path.parents[1]


def test_on_windows_no_compiler_is_tried(sdist, tmp_path):
    source = pretending(sdist, tmp_path / "source", "win32", "AMD64")
    done = pip("install", source, "--target", tmp_path / "site")
    assert done.returncode == 0, done.stderr
    assert not list(tmp_path.rglob("*.so"))
    info = run_python("-m", "torchtfm", cwd=tmp_path / "site").stdout
    assert info.count("cannot be built on Windows. To have them, install torchtfm under WSL") == 2


def test_a_macs_wheel_is_not_tagged_universal(sdist, tmp_path):
    source = pretending(sdist, tmp_path / "source", "darwin", "arm64")
    name = "--config-settings=--build-option=--plat-name=macosx-10.9-universal2"
    pip("wheel", source, "--wheel-dir", tmp_path, name, CXX="no-such-compiler")
    assert [wheel.stem.rpartition("-")[2] for wheel in tmp_path.glob("*.whl")] == [
        "macosx_11_0_arm64"
    ]
