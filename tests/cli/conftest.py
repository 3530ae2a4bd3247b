import shutil

import pytest
from shrinking import short_fit

import xlidar
from xlidar import accessor


@pytest.fixture(autouse=True)
def _in_a_copy(survey, tmp_path, monkeypatch, unrendered):
    """Work in a copy of the module's `survey`, which is a folder of inputs, with short fits."""
    monkeypatch.chdir(shutil.copytree(survey, tmp_path / "survey"))
    monkeypatch.setattr(accessor, "fit_cube", short_fit)


@pytest.fixture(autouse=True)
def _untested(request, monkeypatch):
    """Skip the map's own test, which takes as long as two fits, unless marked `validated`."""
    if not request.node.get_closest_marker("validated"):
        monkeypatch.setattr(xlidar.Fit, "validate", lambda *_, **__: False)
