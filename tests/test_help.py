"""`help()` is enough: every public name is described, and its example runs."""

import doctest
import inspect
import typing
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

import dbcg_torch as dbcg
from dbcg_torch._settings import Settings
from dbcg_torch._solving import options
from dbcg_torch._solving.methods import table

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (dbcg, dbcg.nn, dbcg.plot)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def members(public):
    """It, and the methods and properties that a class adds."""
    added = vars(public).items() if inspect.isclass(public) else ()
    kinds = inspect.isfunction, lambda member: isinstance(member, property)
    names = [name for name, member in added if any(kind(member) for kind in kinds)]
    return [public, *(getattr(public, name) for name in names if not name.startswith("_"))]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for member in members(PUBLIC[name]):
        text, names = inspect.getdoc(member), {"dbcg": dbcg, "torch": torch, "Path": Path}
        runner.run(doctest.DocTestParser().get_doctest(text or "", names, name, None, 0))
    plt.close("all")
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_member_is_described(name):
    public = PUBLIC[name]
    assert all(inspect.getdoc(member) for member in members(public))
    if not (inspect.isclass(public) and issubclass(public, Exception)):
        arguments = [each for each in inspect.signature(public).parameters if each[0] != "_"]
        text = inspect.getdoc(public).replace("**options", "options")
        text += "options:" * (public is dbcg.marginals)  # which lists them one by one
        assert [
            each for each in arguments if f"{each}:" not in text and f"{each}," not in text
        ] == []


def test_marginals_describes_and_offers_every_option():
    offered = options.MarginalsOptions.__annotations__.keys()
    assert offered == Settings.__annotations__.keys()
    assert all(
        f"{name}:" in dbcg.marginals.__doc__ or f"{name}," in dbcg.marginals.__doc__
        for name in offered
    )


def test_the_types_of_method_names_agree_with_the_table():
    assert typing.get_args(table.MethodName) == tuple(table.methods())
    searching = tuple(name for name in table.methods() if table.able(name, "best state"))
    assert typing.get_args(table.SearchName) == searching
    for name in table.methods():
        if name in typing.get_args(table.SamplerName):
            assert not dbcg.Sampler(dbcg.Model([2], []), method=name).done
        else:
            with pytest.raises(dbcg.InputError, match="a Sampler samples"):
                dbcg.Sampler(dbcg.Model([2], []), method=name)
