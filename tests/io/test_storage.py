"""`save` and `load`: round trips, failures and damaged files."""

import dataclasses
import datetime
import decimal
import io
import json
import os
import pickle
import re
import uuid
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchtfm as tfm
from stored import DATA, DYNAMICS_2, DYNAMICS_3, VERSION_1, VERSION_3, plain


@pytest.mark.parametrize(
    ("kind", "old", "new"),
    [
        ("tensor-ar", b'"lags": 2', b'"lags": 3'),
        ("tensor-ar", b'"lags": 2', b'"lags": 1000000000'),
        ("tensor-ar", b'"lags": 2', b'"lags": 1'),
        ("cp", b'"loadings_1": "float64",', b""),
        ("errors", b'freedom": ', b'freedom": -'),
    ],
)
def test_edited_files_of_the_further_kinds_are_refused(kind, old, new, tmp_path):
    source = DATA / f"version3-{kind}.tfm"
    path = rewritten(tmp_path / "m", "header.json", lambda text: text.replace(old, new), source)
    with pytest.raises(ValueError, match="cannot be read as a torchtfm model"):
        tfm.load(path)


def panel_with(labels):
    x = tfm.simulate(30, (len(labels),), 1).x
    return tfm.Panel(values=x, times=tuple(range(30)), labels=(labels,), modes=(("a", 1),))


def test_every_kind_of_label_comes_back(tmp_path):
    noon = datetime.datetime(2024, 2, 29, 12, tzinfo=datetime.UTC)
    labels = (
        *("007", 7, 0.1, float("inf"), 10**30, None, True, b"\xff", ("a", (2,)), "\udcff"),
        *(noon, noon.replace(tzinfo=None), noon.date(), noon.time(), noon - noon.replace(hour=3)),
        *(decimal.Decimal("1.10"), uuid.UUID(int=5), np.datetime64("2001-03"), pd.Interval(0, 2)),
        *(pd.Period("2020Q1", "Q-MAR"), pd.Timestamp("2020-01-01 00:00:00.000000001")),
    )
    for model in (tfm.hosvd(panel_with(labels), 1), tfm.fit_dynamics(panel_with(labels))):
        tfm.save(model, tmp_path / "model")
        found = tfm.load(tmp_path / "model")
        assert (found.modes, repr(found.labels)) == ((("a", 1),), repr((labels,)))


def test_a_label_that_no_file_can_hold_leaves_the_old_file(tmp_path):
    (tmp_path / "model").write_bytes(b"old")
    with pytest.raises(TypeError, match="the label 2j is a complex"):
        tfm.save(tfm.hosvd(panel_with(("a", "b", 2j)), 1), tmp_path / "model")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"model": b"old"}


@pytest.mark.parametrize("source", [VERSION_3, DYNAMICS_3])
@pytest.mark.parametrize(("old", "new"), [(b'"<b>"', b'"<b>", "more"'), (b'"date"', b'"eval"')])
def test_edited_labels_are_refused(old, new, source, tmp_path):
    path = rewritten(tmp_path / "m", "header.json", lambda text: text.replace(old, new), source)
    with pytest.raises(ValueError, match="cannot be read as a torchtfm model"):
        tfm.load(path)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("dims", [(9, 7), (140,)])
def test_dynamics_come_back(dtype, dims, draw, tmp_path):
    x, known = draw(60, dims).x.to(dtype).div(9).exp(), torch.randn(63, 2)
    dynamics = tfm.fit_dynamics(x, 6, covariates=known)
    tfm.save(dynamics, tmp_path / "model")
    models = dynamics, tfm.load(tmp_path / "model"), pickle.loads(pickle.dumps(dynamics))
    wanted, *others = (tfm.predict(x, m, 3, covariates=known).quantile([0.1, 0.6]) for m in models)
    assert_close(others, [wanted] * 2, rtol=0, atol=0)


def places(tree):
    """Each entry of a JSON tree, as its container and its key. Of a list, only the first."""
    keys = tree if isinstance(tree, dict) else range(len(tree))[:1]
    for key in list(keys):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from places(tree[key])


@pytest.mark.parametrize("wrong", ["absent", "text"])
def test_dynamics_with_any_part_absent_or_of_another_type_are_refused(wrong, tmp_path):
    header = json.loads(zipfile.ZipFile(DYNAMICS_2).read("header.json"))
    entries = [one for one in places(header["state"]) if wrong == "text" or type(one[0]) is dict]
    assert len(entries) > 40
    for tree, key in entries:
        kept, tree[key] = tree[key], wrong
        if wrong == "absent":
            del tree[key]
        path = rewritten(tmp_path / "m", "header.json", lambda _: json.dumps(header), DYNAMICS_2)
        with pytest.raises(ValueError, match="cannot be read as a torchtfm model"):
            tfm.load(path)
        tree[key] = kept


def test_dynamics_whose_parts_do_not_belong_together_are_refused(tmp_path):
    def change(text):
        return re.sub(rb'("dims": \[\s*)2', rb"\g<1>3", text, count=1)

    with pytest.raises(ValueError, match="do not suit the dimensions"):
        tfm.load(rewritten(tmp_path / "m", "header.json", change, DYNAMICS_2))


@pytest.mark.parametrize(
    ("old", "new"), [(rb'("rank": \[\s*)1', rb"\g<1>2"), (rb'("aggregated": [\[\s]*)3', rb"\g<1>9")]
)
def test_a_state_space_whose_parts_do_not_belong_together_is_refused(old, new, tmp_path):
    source = DATA / "version5-state-space.tfm"
    path = rewritten(tmp_path / "m", "header.json", lambda text: re.sub(old, new, text), source)
    with pytest.raises(ValueError, match="cannot be read .*(shapes|aggregated row)"):
        tfm.load(path)


def test_what_has_no_file_is_refused(x, tmp_path):
    for value in (x, tfm.predict(x, tfm.hosvd(x, 1), 1)):
        with pytest.raises(TypeError, match="model must be a FactorModel, .* but is a"):
            tfm.save(value, tmp_path / "model")


def test_every_kind_of_model_comes_back(x, tmp_path):
    models = [
        *(tfm.fit(x, rule, standardize=True) for rule in ("bootstrap", "ratio", "ic", "contrast")),
        tfm.hooi(x.view(2, 30, 9, 7), 2, batch_dims=1),
        tfm.fit(x, "validation", seasons=(3, 12)),
        tfm.hooi(x.view(2, 30, 9, 7), 2, batch_dims=1, seasons=5),
        tfm.hosvd(x.float() * 1e25, 2),
        tfm.varimax(tfm.hosvd(x, 2)).to(torch.bfloat16),
        tfm.hosvd(x.clone().requires_grad_(), 2, differentiable=True),
    ]
    for model in models:
        tfm.save(model, tmp_path / "modèle 1.pt")
        assert plain(tfm.load(str(tmp_path / "modèle 1.pt"))) == plain(model)
    assert os.listdir(tmp_path) == ["modèle 1.pt"]


@pytest.mark.parametrize("step", [(np, "save"), (os, "fsync"), (os, "replace")])
def test_a_failed_save_leaves_the_old_file_whole(step, x, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError("no space left")

    (tmp_path / "model").write_bytes(b"old")
    monkeypatch.setattr(*step, fail)
    with pytest.raises(OSError, match="no space left"):
        tfm.save(tfm.hosvd(x, 1), tmp_path / "model")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"model": b"old"}


def test_a_path_that_cannot_be_a_file(x, tmp_path):
    with pytest.raises(IsADirectoryError, match="add a file name"):
        tfm.save(tfm.hosvd(x, 1), tmp_path)
    with pytest.raises(FileNotFoundError, match="there is no folder"):
        tfm.save(tfm.hosvd(x, 1), tmp_path / "absent" / "model")


def test_damage_is_refused_or_harmless(tmp_path):
    whole, path = VERSION_1.read_bytes(), tmp_path / "damaged"
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cannot be read as a torchtfm model"):
            tfm.load(path)
    for position in range(0, len(whole), 13):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
        try:
            model = tfm.load(path)
        except ValueError:
            continue
        assert plain(model) == plain(tfm.load(VERSION_1))


def rewritten(path, name, change, source=VERSION_1):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return path


def test_a_later_version_asks_for_an_upgrade(tmp_path):
    path = rewritten(
        tmp_path / "later", "header.json", lambda text: text.replace(b'ion": 1', b'ion": 6')
    )
    with pytest.raises(ValueError, match="format version 6.*upgrade"):
        tfm.load(path)


def test_loading_runs_no_code(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "pickled").write_bytes(pickle.dumps(MakesAFolder()))
    torch.save(MakesAFolder(), tmp_path / "torch")
    np.save(array := io.BytesIO(), np.array([MakesAFolder()]))
    rewritten(tmp_path / "inside", "mean.npy", lambda _: array.getvalue())
    for name in ("pickled", "torch", "inside"):
        with pytest.raises(ValueError, match="cannot be read as a torchtfm model"):
            tfm.load(tmp_path / name)
    assert not (tmp_path / "ran").exists()


@dataclasses.dataclass
class ToFactors:
    model: tfm.FactorModel

    def __call__(self, rows):
        return tfm.transform(torch.stack(rows), self.model)


def test_a_model_travels_to_spawned_workers(x):
    x = x.cpu()
    model = tfm.fit(x)
    loader = DataLoader(
        x, 16, collate_fn=ToFactors(model), num_workers=1, multiprocessing_context="spawn"
    )
    assert_close(torch.cat(list(loader)), tfm.transform(x, model))
