import shutil
from pathlib import Path

import pytest
from shrinking import short_fit

import xlidar
from xlidar import accessor
from xlidar.cli import one_pass
from xlidar.cli.design import ByDesign


@pytest.fixture(autouse=True)
def _in_a_copy(survey, tmp_path, monkeypatch, unrendered):
    """Work in a copy of the module's `survey`, which is a folder of inputs, with short fits."""
    monkeypatch.chdir(shutil.copytree(survey, tmp_path / "survey"))
    monkeypatch.setattr(accessor, "fit_cube", short_fit)


@pytest.fixture(autouse=True)
def _untested(request, monkeypatch):
    """Unless marked `validated`, skip the map's own test and the unasked design-based estimate."""
    if not request.node.get_closest_marker("validated"):
        monkeypatch.setattr(xlidar.Fit, "validate", lambda *_, **__: False)
        monkeypatch.setattr(one_pass, "ByDesign", _only_if_asked)


def _only_if_asked(job, *more):
    return None if job.options["estimator"] == "model" else ByDesign(job, *more)


@pytest.fixture
def unreported(monkeypatch):
    monkeypatch.setattr(xlidar.Fit, "report", lambda _, path, *__, **___: Path(path).touch())
