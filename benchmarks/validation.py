"""Whether `Fit.validate` foretells a map's real error, and what it costs. It needs XLIDAR_DATA.

python benchmarks/validation.py [strips] [tracks] [joint] [vercors] [footprints] [bonanza]

The landscapes are those of landscapes.py, where the LiDAR that was withheld is the truth.
"""

import sys
import time
import warnings

import forests
import landscapes
import numpy as np
import pandas as pd

import xlidar

QUICK = {"method": "laplace", "seed": 1, "progress": False}


def timed(call):
    """The result, and the processor's seconds for it."""
    started = time.process_time()
    return call(), time.process_time() - started


def fitted_and_validated(cube, target, **options):
    """The fit, its validation, and the second's time over the first's."""
    fit, fitting = timed(lambda: cube.lidarbhm.fit(**QUICK, **options))
    found, validating = timed(lambda: fit.validate(target, seed=0, progress=False))
    return fit, found, validating / fitting


def warm_up(**options):
    """Load the compiled code, so that no time includes that."""
    ds = xlidar.datasets.forest().isel(space=slice(None, None, 3))
    fitted_and_validated(ds, None, covariates="elevation", **options)


def areas_in_words(found):
    """The coverage at each size, with a star where it is called too narrow."""
    each = found[["area_coverage", "areas", "too_narrow"]].to_dataframe().itertuples()
    return " ".join(f"{size:g}ha:{held:.2f}{'*' * narrow}/{n}" for size, held, n, narrow in each)


def compared(cube, judged, name, truth, **options):
    """The errors that are foretold, over the real one at the `judged` places."""
    fit, found, fits = fitted_and_validated(cube, judged, response=name, **options)
    real = np.sqrt(np.mean((fit.predict(judged)[f"{name}_mean"].values - truth) ** 2))
    ratios = (found["rmspe"] / real).to_series().to_dict()
    return {"real": real, **ratios, "fits": fits, "areas": areas_in_words(found)}


def show(rows):
    print(pd.DataFrame(rows).round(2).to_string(index=False))


def on_landscapes(wanted, names=landscapes.LANDSCAPES, **options):
    rows = []
    for name, design, flown, judged, bands in landscapes.cases():
        if design != wanted or name not in names:
            continue
        if "signal" in options:
            flown["measured"] = flown["truth"]
        truth = judged["truth"].values
        found = compared(flown, judged, "measured", truth, covariates=bands, **options)
        rows.append({"landscape": name, **found})
    show(rows)


def strips():
    on_landscapes("strips")


def tracks():
    on_landscapes("tracks")


def joint():
    """Its intervals of areas are known to be too narrow here."""
    warm_up(model="joint")
    on_landscapes("strips", ["serc"], model="joint")


def footprints():
    """Every flown pixel has the response, and none has a profile."""
    on_landscapes("strips", signal=None)


def vercors():
    """Against a fit without each of six folds of whole clusters."""
    ds = forests.vercors()
    grid = xlidar.grid(forests.folder("vercors") / "ForestMask.shp", crs=2154, resolution=15)
    rows = []
    cases = [("factors", response) for response in ("G_m2_ha", "N_ha", "D_mean_cm")]
    for model, response in [*cases, ("joint", "G_m2_ha")]:
        options = {"response": response, "model": model}
        real = ds.lidarbhm.cross_validate("fold", **QUICK, **options)["rmspe"]
        real = real.sel(target=["response_given_signal", "response"]).values
        _, found, fits = fitted_and_validated(ds, grid, **options)
        ratios = (found["map_rmspe"] / real).to_series().to_dict()
        rows.append({**options, "real": real.round(1), **ratios, "fits": fits})
    show(rows)


def bonanza():
    """Each set of flight lines, mapped from the other."""
    rows = []
    for held_out in 1, 0:
        training, held = forests.bonanza(held_out=held_out)
        held = held.isel(space=slice(None, None, 10)).drop_vars("signal")
        truth = held["canopy_height"].values
        rows.append(compared(training, held, "canopy_height", truth, covariates="tree_cover"))
    show(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xlidar.XlidarWarning)
    warm_up()
    parts = {part.__name__: part for part in (strips, tracks, joint, vercors, footprints, bonanza)}
    for name in sys.argv[1:] or parts:
        print(name)
        parts[name]()
