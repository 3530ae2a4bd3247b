"""Every public name has a docstring with an example, and every example gives what it shows."""

import doctest
import inspect
import pkgutil
from functools import cache
from importlib import import_module

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import public_names
import pytest
import shrinking
import xarray as xr

import xlidar

IMPORTED = {"xlidar": xlidar, "np": np, "xr": xr, "pd": pd}
MODULES = [import_module(each.name) for each in pkgutil.walk_packages(xlidar.__path__, "xlidar.")]
EXAMPLES = {
    test.name: test
    for module in MODULES
    for test in doctest.DocTestFinder().find(module, globs={})
    if test.examples
}
PUBLIC = {
    name: member
    for name, member in public_names.members().items()
    if not isinstance(member, str) and not inspect.ismodule(member)
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_docstring_with_an_example(name):
    docstring, owner = PUBLIC[name].__doc__, name.rpartition(".")[0]
    assert docstring
    assert ">>>" in (PUBLIC[owner].__doc__ if owner.endswith(".plot") else docstring)


@cache
def names_after(name):
    """Run an example, if there is one. That of a class's member goes on from the class's own."""
    if name not in EXAMPLES:
        return IMPORTED
    (test := EXAMPLES[name]).globs = dict(names_after(name.rpartition(".")[0]))
    assert doctest.DocTestRunner(verbose=False).run(test, clear_globs=False).failed == 0
    return test.globs


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(xlidar.datasets, "forest", shrinking.forest)
    names_after(name)
    plt.close("all")
