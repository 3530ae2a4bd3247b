import io
import warnings

import pytest
from matplotlib import font_manager, rcParams
from matplotlib.figure import Figure

from xlidar.plot.lettering import typeset

SCRIPT_G = "\N{SCRIPT SMALL G}"  # which one of Matplotlib's fonts has, though not its usual one


@pytest.mark.parametrize(
    ("units", "shown"),
    [
        ("m2/ha", "m²/ha"),
        ("m^3 ha-1 yr-1", "m³ ha⁻¹ yr⁻¹"),
        ("kg m-2", "kg m⁻²"),
        ("t CO2e/ha", "t CO₂e/ha"),
        ("m3sk/ha", "m³sk/ha"),
        ("item2", "item2"),
    ],
)
def test_units_are_typeset(units, shown):
    assert typeset(units) == shown


def test_a_label_gets_a_font_that_has_its_script(cube):
    usual = font_manager.get_font(font_manager.findfont("DejaVu Sans"))
    assert not usual.get_char_index(ord(SCRIPT_G))
    ax, families = Figure().add_subplot(), list(rcParams["font.family"])
    cube.rename(agb=SCRIPT_G).lidarbhm.plot.profiles(response=SCRIPT_G, ax=ax)
    assert any(SCRIPT_G in each.get_ylabel() for each in ax.figure.axes)
    with warnings.catch_warnings(action="error"):
        ax.figure.savefig(io.BytesIO(), dpi=20)
    assert rcParams["font.family"] == families
