"""The report's rounding, words, notes and maps, each by itself."""

import base64
import io
import re
import warnings

import numpy as np
import pytest
from PIL import Image
from synthetic_estate import SIDE, survey

from xlidar.report.map_overlay import SIDE as FRAME
from xlidar.report.map_views import MapViews
from xlidar.report.notes import findings
from xlidar.report.pictures import figure_url
from xlidar.report.quantities import Quantity
from xlidar.report.rounding import cover, known


def content(url):
    return base64.b64decode(url.partition(",")[2])


@pytest.mark.parametrize(
    ("estimate", "largest", "shown"),
    [
        ((66_114, 63_955, 68_515), 0, "66,100 64,000 68,500"),
        ((41.23, 36.81, 45.66), 0, "41 37 46"),
        ((41.23, 40.11, 42.36), 0, "41.2 40.1 42.4"),
        ((0.00002, 0, 0.00007), 300, "0.0 0.0 0.0"),
        ((0.0052, 0.0047, 0.0058), 0.009, "0.0052 0.0047 0.0058"),
        ((-0.2, -9.1, 8.4), 0, "0 \N{MINUS SIGN}9 8"),
        ((52.3, 4.2, 99.1), 0, "52 4 99"),
        ((12.345, 12.345, 12.345), 0, "12.3 12.3 12.3"),
        ((np.nan,) * 3, np.nan, " ".join("\N{EN DASH}" * 3)),
    ],
)
def test_numbers_are_rounded_to_what_is_known(estimate, largest, shown):
    assert known(estimate, largest) == shown.split()


def test_a_little_lidar_is_not_rounded_away():
    shown = list(map(cover, [0, 1e-5, 0.005, 0.4, 0.995, 0.9999, 1]))
    assert shown == ["0%", "<0.1%", "0.5%", "40%", "99.5%", ">99.9%", "100%"]


@pytest.mark.parametrize(
    ("name", "units", "words", "leads_with_total"),
    [
        ("AGB_Mg_ha", "Mg/ha", "above-ground biomass", True),
        ("agb", None, "above-ground biomass", True),
        ("agb_spruce", "kg m-2", "agb_spruce", True),
        ("蓄積", "m3/ha", "蓄積", True),
        ("蓄積", None, "蓄積", False),
        ("G", "m2/ha", "basal area", False),
        ("G", "t/ha", "G", True),
        ("ba", "ft2/ac", "basal area", False),
        ("stems", "trees/ha", "stems", False),
        ("N", "1/ha", "N", False),
        ("top", "m", "top", False),
    ],
)
def test_only_a_stock_opens_with_its_total(name, units, words, leads_with_total):
    quantity = Quantity.of(name, units)
    assert (quantity.words, quantity.leads_with_total) == (words, leads_with_total)


@pytest.mark.parametrize(
    ("warning", "note"),
    [
        ("Few returns. Pass --min-returns to drop them. This concerns 4 tiles.", None),
        ("Few returns. quality_filter=False keeps them. This concerns 4 tiles.", None),
        ("Few returns. If that is wrong, divide it. This concerns 4 tiles.", None),
        ("3 sites are NaN. Set it with .rio.write_crs.", "3 sites are blank."),
        ("It is read. For those the raster is read at the plots.", ""),
        ("It is sparse. The map there rests on the data nearby.", ""),
    ],
)
def test_a_note_keeps_the_findings_and_drops_the_advice(warning, note):
    expected = "Few returns. This concerns 4 tiles." if note is None else note or warning
    assert findings(warning) == expected


def test_a_figure_leaves_any_script_to_the_browser():
    with warnings.catch_warnings(action="error"):
        url = figure_url(lambda ax: ax.set_xlabel("蓄積 आयतन"))
    assert "蓄積 आयतन</text>" in content(url).decode()


def test_a_map_has_its_plots_its_names_and_its_scale_in_place(fit, grid, areas):
    maps = fit.predict(grid, support=True).compute()
    maps["agb_mean"] = maps["agb_mean"].where(maps["y"] < maps["y"].max())
    views = MapViews.of(fit._data, maps.sortby("y"), areas)  # with south at the top
    image = np.array(Image.open(io.BytesIO(content(views.layers["agb"]["mean"].url))).convert("LA"))
    assert (image[..., 1] == 0).all(axis=1).nonzero()[0].tolist() == [0]
    assert image[1:, 0, 0].mean() < image[1:, -1, 0].mean()  # The east is taller, and so brighter.

    overlay, plots = views.overlay, survey()
    dots = np.array(re.findall(r"M(\d+) (\d+)", overlay.plots), float) / FRAME * SIDE
    west, north = grid["x"].min().item() - 7.5, grid["y"].max().item() + 7.5
    expected = np.column_stack([plots["x"] - west, north - plots["y"]])
    assert np.abs(dots[:, None] - expected).max(axis=2).min(axis=0).max() < 0.5
    assert overlay.scale_bar == ("200 m", pytest.approx(100 * 200 / SIDE, abs=0.1))
    lefts = {each.text[:5]: each.left for each in overlay.names}
    assert [lefts["<scri"], lefts['"><im']] == pytest.approx([30, 70], abs=1)
