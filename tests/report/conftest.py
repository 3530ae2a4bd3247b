import html
import re
import warnings

import geopandas
import numpy as np
import pytest
import shapely
from synthetic_estate import SIDE, SOUTH, WEST, scanned, survey

import xlidar


@pytest.fixture
def read(tmp_path, unrendered):
    """Write a report, and give the text of each section, with " | " between cells.

    The map is tested only if `validation` is given, even as None.
    """

    def sections(fit, **options):
        options = {"validation": False, "progress": False} | options
        fit.report(path := tmp_path / "report.html", overwrite=True, **options)
        found = re.findall(r'<section id="(\w+)".*?>(.*?)</section>', path.read_text("utf-8"), re.S)
        return {
            name: " ".join(
                html.unescape(re.sub("<.*?>", "", re.sub("</[td][thd]>", " | ", text))).split()
            )
            for name, text in found
        }

    return sections


@pytest.fixture(scope="session")
def fit_quickly():
    def fit(cube, model="factors", **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xlidar.XlidarWarning)
            settings = {"method": "laplace", "seed": 7, "progress": False} | options
            return cube.lidarbhm.fit(model=model, **settings)

    return fit


@pytest.fixture(scope="session")
def fit(fit_quickly):
    return fit_quickly(survey())


@pytest.fixture(scope="session")
def grid():
    return scanned(np.linspace(10, 22, 40))


@pytest.fixture(scope="session")
def stands():
    """Two overlapping halves of the estate, and a corner that has no plot."""
    boxes = np.array([[0, 0, 0.6, 1], [0.4, 0, 1, 1], [0, 0, 0.025, 0.025]])
    shapes = shapely.box(*(SIDE * boxes + [WEST, SOUTH, WEST, SOUTH]).T)
    names = ["<script>", '"><img src=x onerror=alert(1)>', "{{ 7 * 7 }} &amp; Côte"]
    return geopandas.GeoDataFrame({"<b>stand": names}, geometry=shapes, crs=32619)


@pytest.fixture(scope="session")
def areas(fit, grid, stands):
    return fit.aggregate(grid, stands, id="<b>stand", draws=100, seed=3, shared_error=0.05)
