import runpy
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
import xarray as xr
from shrinking import shrunk

import xlidar

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(autouse=True)
def _small(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["example"])
    with shrunk(tmp_path):
        yield


@pytest.fixture
def _real_data(data_dir, monkeypatch):
    monkeypatch.setenv("XLIDAR_DATA", str(data_dir))


def code_cells(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def run_notebook(name):
    namespace = {"__name__": "__main__"}
    for cell in code_cells(EXAMPLES / name):
        exec(compile(cell.source, f"{name}, {cell.id}", "exec"), namespace)
    return namespace


def run_script(name):
    return runpy.run_path(str(EXAMPLES / name), run_name="__main__")


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_is_valid_and_has_no_outputs(path):
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(path))


def test_quick_start_notebook():
    found = run_notebook("quick_start.ipynb")
    assert found["totals"]["hectares"].sum() == pytest.approx(24 * 24)
    assert found["median"].item() == pytest.approx(found["actual"].item(), rel=0.3)


def test_gedi_imagery_notebook():
    with pytest.warns(xlidar.XlidarWarning, match="under cloud"):
        found = run_notebook("gedi_imagery.ipynb")
    assert found["is_inside"].mean() > 0.9
    totals, changes = found["totals"], found["changes"]
    assert totals["agbd_total_mean"].to_numpy() == pytest.approx(totals["true_total"], rel=0.2)
    assert np.isfinite(changes).all(axis=None)
    # Totals here have four draws, too few for a small net change. The map has no random numbers.
    with pytest.warns(xlidar.XlidarWarning, match="lack some bands"):
        mapped = (
            found["dated"].change(found["before"], found["after"])["agbd_change_mean"].compute()
        )
    truth = found["truth"][2023] - found["truth"][2020]
    assert xr.corr(mapped, truth) > 0.85
    cleared = truth < -30
    assert mapped.where(cleared).mean() == pytest.approx(
        truth.where(cleared).mean().item(), rel=0.15
    )


def test_paper_simulation_notebook():
    table = run_notebook("paper_simulation.ipynb")["table"]
    assert np.isfinite(table.loc[["dic", "joint_crps", "response_given_signal_rmspe"]]).all(
        axis=None
    )


def test_cluster_notebook():
    maps = run_notebook("cluster.ipynb")["maps"]
    assert maps.attrs["xlidar_status"] == "complete"
    assert (maps["agb_mean"] > 0).all()


@pytest.mark.usefixtures("_real_data")
def test_vercors_notebook():
    found = run_notebook("vercors.ipynb")
    assert found["cv"]["n"].sel(target="response") == 96
    assert found["totals"].sizes["area"] == 85


def test_demo_script(capfd):
    """Its command runs in a process of its own, so at full size."""
    found, printed = run_script("demo.py"), capfd.readouterr()
    assert "95% intervals cover" in printed.out
    assert "Warning" not in printed.err
    maps, truth = found["maps"], found["truth"]["agb"]
    assert ((maps["agb_lower"] <= truth) & (truth <= maps["agb_upper"])).mean() > 0.9
    assert found["whole"]["agb_mean"] == pytest.approx(truth.mean().item(), rel=0.06)
    assert Path("output/results/report.html").exists()
    assert Path("output/map.png").exists()


@pytest.mark.usefixtures("_real_data")
def test_vercors_script():
    found = run_script("vercors.py")
    assert found["fit"].posterior.attrs["model"] == "factors"
    maps = xr.open_zarr("output/vercors.zarr")
    assert maps.rio.crs == "EPSG:2154"
    np.testing.assert_array_equal(maps["G_m2_ha_mean"].notnull(), found["grid"]["mask"])
    again = xlidar.load("output/vercors-fit.zarr").predict(found["grid"])
    xr.testing.assert_equal(
        maps[list(again)].reset_coords(drop=True), again.reset_coords(drop=True)
    )


@pytest.mark.usefixtures("_real_data")
def test_gedi_script(capsys):
    with pytest.warns(xlidar.XlidarWarning, match="left out 54 too weak"):
        run_script("gedi.py")
    assert "Shot numbers are exact in Zarr: True" in capsys.readouterr().out
    assert Path("output/gedi.png").exists()
