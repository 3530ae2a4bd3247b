import xarray as xr
from fixed_fits import fixed_fit
from numpy.testing import assert_array_equal
from small_problems import TRUTH, small_cube

import xlidar


def test_observed_data_is_a_copy_with_the_cubes_labels():
    cube = small_cube(12).isel(height=slice(None, None, -1)).rio.write_crs(32619)
    cube["agb"].attrs["units"] = "Mg/ha"
    fit = fixed_fit(cube, TRUTH, height_knots=2, process=xlidar.Exact())
    fit.to_datatree()["observed_data"]["agb"].values[:] = 0
    tree = fit.to_datatree()
    observed = tree["observed_data"].to_dataset()
    assert type(tree) is xr.DataTree
    assert observed["agb"].attrs["units"] == "Mg/ha"
    assert observed.rio.crs == "EPSG:32619"
    for name in ("agb", "signal", "height"):
        assert_array_equal(observed.sortby("x")[name], cube.sortby("x")[name])
