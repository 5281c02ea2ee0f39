"""Every public docstring gives each argument, the result and an example, which runs."""

import dataclasses
import doctest
import inspect
import re
import sys
import warnings
from typing import Unpack

import pytest
import torch

import torchtfm as tfm
from torchtfm._estimation.options import RuleOptions
from torchtfm._labels.wrapper import labelled


def public():
    for module in (tfm, tfm.ops, tfm.plot, tfm.pretrained, tfm.sklearn):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value
            for base in getattr(value, "__mro__", ()):
                members = vars(base).items() if base.__module__.startswith("torchtfm") else ()
                yield from ((f"{name}.{key}", one) for key, one in members if is_ours(key, one))


def is_ours(key, member):
    """scikit-learn adds methods of its own to a subclass."""
    is_method = inspect.isfunction(member) and member.__module__.startswith("torchtfm")
    return key[0] != "_" and (is_method or isinstance(member, property))


PUBLIC = {name: value for name, value in public() if not isinstance(value, property)}
PROPERTIES = {name: value for name, value in public() if isinstance(value, property)}


def arguments(value):
    if dataclasses.is_dataclass(value):
        return [field.name for field in dataclasses.fields(value)]
    if isinstance(value, type) and issubclass(value, Warning | tfm.Prediction):
        return []
    return [name for name in inspect.signature(value).parameters if name != "self"]


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_and_the_result_are_described(name):
    value, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    described = re.findall(r"^    (\w+): \S", text, re.MULTILINE)
    wanted = [argument for argument in arguments(value) if argument[0] != "_"]
    if isinstance(value, type):  # Models refer to `FactorModel` for the fields that all share.
        assert [one for one in wanted if one not in described and f"`{one}`" not in text] == []
    else:
        assert described == wanted
        assert ("\nReturns:\n" in text) == (inspect.signature(value).return_annotation != "None")


def test_each_property_is_described():
    assert len(PROPERTIES) > 20
    assert [name for name, value in PROPERTIES.items() if not value.__doc__] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs_and_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    text, report = inspect.getdoc(PUBLIC[name]), []
    test = doctest.DocTestParser().get_doctest(text, {"tfm": tfm, "torch": torch}, name, None, 0)
    with warnings.catch_warnings():
        runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
        failed, tried = runner.run(test, out=report.append)
    assert tried > 0
    assert not failed, "".join(report)


def test_a_function_whose_docstring_was_stripped_by_python_oo_still_gets_its_signature():
    def bare(x, **options: "Unpack[RuleOptions]"): ...

    wrapped = labelled(bare)
    assert wrapped.__doc__ is None
    assert "center" in inspect.signature(wrapped).parameters
