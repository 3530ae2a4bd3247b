"""Only an amount per area has a total, and it is in that amount's own unit."""

import pandas as pd
import pytest
from synthetic_estate import fitted, said, scanned, survey

from xlidar.cube.units import total_of
from xlidar.cube.units_in_names import units_in_name

ACRES = 2.4710538  # in a hectare


@pytest.mark.parametrize(
    ("units", "total", "per_hectare"),
    [
        (None, None, 1),
        ("Mg/ha", "Mg", 1),
        ("Mg ha-1", "Mg", 1),
        ("t·ha⁻¹", "t", 1),
        ("Mg C per hectare", "Mg C", 1),
        ("m2/ha", "m2", 1),
        ("m³ ha^-1", "m³", 1),
        ("stems/ha", "stems", 1),
        ("ha-1", None, 1),
        ("Mg/ha/yr", "Mg/yr", 1),
        ("Mg/(ha yr)", "Mg/yr", 1),
        ("Mg ha-1 yr-1", "Mg yr-1", 1),
        ("tons/acre", "tons", ACRES),
        ("tons an acre", "tons", ACRES),
        ("ft2 ac-1", "ft2", ACRES),
        ("TPA", "trees", ACRES),
        ("kg/m²", "kg", 1e4),
        ("g m-2", "g", 1e4),
        ("kg m**-2", "kg", 1e4),
        ("kg per square metre", "kg", 1e4),
        ("t km-2", "t", 0.01),
        ("m3/daa", "m3", 10),
        ("kg/400 m2", "kg", 25),
        ("Mg/0.1 ha", "Mg", 10),
        ("kg/0,04 ha", "kg", 25),
        ("Mg/1,000 m2", "Mg", 10),
        ("trees per 1/10 acre", "trees", 10 * ACRES),
        ("t·hm-2", "t", 1),
        ("Mg/ha-1", "Mg", 1),
        ("Mg ha$^{-1}$", "Mg", 1),
    ],
)
def test_amounts_per_area(units, total, per_hectare):
    assert total_of(units) == (total, pytest.approx(per_hectare))


@pytest.mark.parametrize(
    "units",
    ["cm", "m", "%", "1", "Mg", "Mg/plot", "kg/tree", "m2", "ha", "kg/m3", "m2 m-3", "years"],
)
def test_anything_else_has_no_total(units):
    assert total_of(units) is None


@pytest.mark.parametrize(
    ("name", "units"),
    [
        ("AGB (Mg/ha)", "Mg/ha"),
        ("biomass [tons/acre]", "tons/acre"),
        ("agb (kg)", "kg"),
        ("Height (m)", "m"),
        ("agb_kg_m2", "kg/m²"),
        ("G_m2_ha", "m²/ha"),
        ("AGB Mg/ha", "Mg/ha"),
        ("volume_per_acre", "per acre"),
        ("D_mean_cm", "cm"),
        ("top_height_m", "m"),
        ("AGB kg m-2", "kg/m²"),
        ("carbon_kgC_m2_2020", "kg C/m²"),
        ("agb_kg_2000_m2", "kg/2000 m²"),
        ("agb_Mg_0.1ha", "Mg/0.1ha"),
        ("growth_m3_ha_yr", "m³/ha/yr"),
        ("seedlings_per_m2", "per m²"),
        ("AGB (live) [kg/m2]", "kg/m2"),
        ("AGB (dry, tons/acre) 2020", "tons/acre"),
        ("live_tpa", "trees/acre"),
        ("mean_G_m2_ha", "m²/ha"),
        ("G_m2", "m²"),
        ("agb_Mg_per_plot", "Mg/plot"),
        ("vol_m3", "m³"),
        ("H_m", "m"),
        ("age_years", "years"),
        ("stems_per_ha_over_10_cm", None),
        ("stems (10 cm)", None),
        ("G_ha", None),
        ("agb (live)", None),
        ("agb (2021)", None),
        ("agb", None),
    ],
)
def test_units_in_a_name(name, units):
    assert units_in_name(name) == units


def totalled(name, units, scale=1.0):
    cube = survey()
    cube[name] = (scale * cube["agb"]).drop_attrs().assign_attrs({"units": units} if units else {})
    fit = fitted(cube, response=name)
    areas, warnings = said(lambda: fit.aggregate(scanned(16).assign(all=1), "all", draws=20))
    return fit, areas, warnings


@pytest.mark.parametrize(("name", "units"), [("biomass", "kg/m2"), ("biomass (kg/m2)", None)])
def test_a_total_and_its_carbon_in_kilograms(name, units, tmp_path, unrendered):
    fit, areas, _ = totalled(name, units, scale=0.1)
    kilograms = areas[f"{name}_mean"].item() * 360_000
    assert kilograms == pytest.approx(8 * 16 * 36 * 1000, rel=0.05)
    areas.lidarbhm.to_table(tmp_path / "all.csv")
    last = pd.read_csv(tmp_path / "all.csv").iloc[-1]
    assert last[f"{name}_total_mean"] == pytest.approx(kilograms)
    assert last[f"{name}_total_units"] == "kg"
    fit.report(tmp_path / "report.html", areas=areas, validation=False)
    page = (tmp_path / "report.html").read_text("utf-8")
    for subject, factor in {"carbon": 0.47, "CO₂": 0.47 * 44 / 12}.items():
        shown = page.partition(f"Total {subject} (t)</th><td>")[2].partition("<")[0]
        assert float(shown.replace(",", "")) == pytest.approx(factor * kilograms / 1000, rel=0.01)
    assert f"<td>{shown}</td>" in page.partition('id="areas"')[2].partition('id="basis"')[0]


@pytest.mark.parametrize(("units", "is_warned"), [("cm", False), ("Mg", True)])
def test_a_diameter_and_a_plots_own_mass_have_means_only(units, is_warned, tmp_path, unrendered):
    fit, areas, warnings = totalled("size", units)
    assert not [name for name in areas if "total" in name]
    assert any("divide it by the plot's area" in each for each in warnings) == is_warned
    fit.report(tmp_path / "report.html", areas=areas, validation=False)
    assert "Mean size on 36.0 ha" in (tmp_path / "report.html").read_text("utf-8")
