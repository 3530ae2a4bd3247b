"""Writers of small synthetic granules, laid out as GEDI version 2 and ATL08.

In Levels 1 and 2, every GEDI shot sees the same forest: 40% of the energy evenly from 0 to 1 m, and
60% evenly from 10 to 20 m. Level 4A has the biomass that it is given.
"""

from pathlib import Path

import h5py
import numpy as np

CRS = "EPSG:32619"
BINS = [0, 5, 10, 15, 20, 25]
TRUTH = [0.4, 0, 0.3, 0.3, 0]
SAMPLES, STEP = 800, 0.15
FILL = np.finfo("f4").max

BEAMS = [f"BEAM{number:04b}" for number in (0, 1, 2, 3, 5, 6, 8, 11)]
L4A_RSE = 2.5  # of every biomass model, on the scale of the square root


def l4a_model(par, correction):
    """A made-up model: `par`, its covariance and the bias correction. It is 3% off at 150 Mg/ha."""
    par = np.array(par)
    uncentre = np.eye(par.size)
    uncentre[0, 1:] = -(12 - par[0]) / par[1:].sum()
    sd = np.r_[0.18, np.full(par.size - 1, 0.2)]
    return par, uncentre * sd**2 @ uncentre.T, correction


L4A_MODELS = {
    "DBT_Eu": l4a_model([-100.0, 7.0, 3.0], 1.05),
    "ENT_Eu": l4a_model([-100.0, 7.0, 3.0], 1.05),  # two strata that share a model
    "GSW_Eu": l4a_model([-120.0, 12.0], 1.1),
    "EBT_SA": l4a_model([-130.0, 6.5, 6.5], 1.1),
}


def write(path, short_name, beams):
    with h5py.File(path, "w") as file:
        file.attrs["short_name"] = np.bytes_(short_name)
        for beam, variables in beams.items():
            group = file.create_group(beam)
            for name, values in variables.items():
                if values is not None:
                    group[name] = values
    return path


def shots(n, orbit=30619, first=1):
    """Consecutive 18-digit numbers, which float64 cannot tell apart."""
    return np.uint64(orbit * 10**13 + 5 * 10**11 + 3 * 10**8 + first) + np.arange(n, dtype="u8")


def ground(numbers):
    return 100.0 + 3 * (numbers % 100)


def energy_below(heights):
    return np.interp(heights, [0, 1, 10, 20], [0, 0.4, 0.4, 1])


def geolocation(numbers):
    return {
        "lon_lowestmode": np.full(numbers.size, -69.0),
        "lat_lowestmode": 45 + 0.001 * (numbers % 100),
        "elev_lowestmode": ground(numbers).astype("f4"),
        "degrade_flag": np.zeros(numbers.size, "u1"),
        "solar_elevation": np.full(numbers.size, -10, "f4"),
    }


def per_shot(numbers):
    return {
        "shot_number": numbers,
        "delta_time": 86_400.5 + (numbers % 10**8 - 1.0) / 121,
        "sensitivity": np.full(numbers.size, 0.97, "f4"),
    }


def l2a_beam(numbers):
    heights = np.interp(np.arange(101), [0, 40, 40.001, 100], [0, 1, 10, 20])
    own = {"rh": np.tile(heights, (numbers.size, 1)), "quality_flag": np.ones(numbers.size, "u1")}
    return per_shot(numbers) | geolocation(numbers) | own


def l2b_beam(numbers):
    canopy = 1 - energy_below(np.maximum(5.0 * np.arange(30), 1))
    cover = canopy / (0.6 + 0.4 * 0.6 / 0.4)
    return per_shot(numbers) | {
        **{f"geolocation/{name}": values for name, values in geolocation(numbers).items()},
        "cover_z": np.tile(cover, (numbers.size, 1)),
        "pai_z": np.tile(-2 * np.log(1 - cover), (numbers.size, 1)),
        "rh100": np.full(numbers.size, 2000, "i2"),
        "l2b_quality_flag": np.ones(numbers.size, "u1"),
        "ancillary/dz": [5.0],
    }


def l1b_beam(numbers, *, noise=0.0, padding=0):
    """Waveforms of unequal lengths, each followed by `padding` samples of loud rubbish."""
    rng = np.random.default_rng(0)
    counts = SAMPLES - 7 * (np.arange(numbers.size) % 5)
    waveforms = []
    for count in counts:
        heights = 60 - STEP * np.arange(count)
        energy = energy_below(heights + STEP / 2) - energy_below(heights - STEP / 2)
        waveforms += [220 + 16_000 * energy + rng.normal(0, noise, count), np.full(padding, 4e3)]
    return {
        "shot_number": numbers,
        "rxwaveform": np.concatenate(waveforms).astype("f4"),
        "rx_sample_count": counts.astype("u2"),
        "rx_sample_start_index": (1 + np.cumsum(counts + padding) - counts - padding).astype("u8"),
        "noise_mean_corrected": np.full(numbers.size, 220.0),
        "noise_stddev_corrected": np.full(numbers.size, 3.0),
        "geolocation/elevation_bin0": ground(numbers) + 60,
        "geolocation/elevation_lastbin": ground(numbers) + 60 - STEP * (counts - 1),
    }


def write_gedi(folder, product, numbers, changes=None, *, name=None, **options):
    beam = {"L1B": l1b_beam, "L2A": l2a_beam, "L2B": l2b_beam}[product](numbers, **options)
    path = folder / f"{name or product}.h5"
    return write(path, f"GEDI_{product}", {"BEAM0101": beam | (changes or {})})


def write_l4a(folder, lon, lat, agbd, dates="2020-07-15", tracks=0, **options):
    """Synthetic Level 4A granules in `folder`, which is made if need be. Returns their paths.

    `lon`, `lat` and `agbd` (Mg/ha, or NaN for a fill value) have a value for each shot. `dates`
    (such as "2020-07-15", or years), `tracks` (any labels) and the option `strata` (keys of
    `L4A_MODELS`) have one for each shot, or one for all. Each track of each date is one beam, and
    eight of a date share a granule. Other `options` are those of `write_l4a_granule`.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    dates = np.asarray(dates)
    if dates.dtype.kind in "iuf":
        dates = np.char.add(dates.astype(int).astype(str), "-07-15")
    columns = (lon, lat, agbd, dates.astype("M8[D]"), tracks, options.pop("strata", "DBT_Eu"))
    lon, lat, agbd, days, tracks, strata = np.broadcast_arrays(*map(np.atleast_1d, columns))
    paths = []
    for day in np.unique(days):
        labels = np.unique(tracks[days == day])
        for start in range(0, labels.size, len(BEAMS)):
            # Orbits count up with the date, so that separate calls do not repeat shot numbers.
            orbit = 15 * int((day - np.datetime64("2018-12-01")).astype(int)) % 90_000 + 1
            orbit += start // len(BEAMS)
            while any(folder.glob(f"*_O{orbit:05d}_*")):
                orbit += 1
            beams = {}
            for beam, label in zip(BEAMS, labels[start:], strict=False):
                rows = (days == day) & (tracks == label)
                first = orbit * 10**13 + int(beam[4:], 2) * 10**11 + 1
                numbers = np.uint64(first) + np.arange(rows.sum(), dtype="u8")
                beams[beam] = l4a_beam(numbers, lon[rows], lat[rows], agbd[rows], day, strata[rows])
            name = f"GEDI04_A_{day.item():%Y%j}120000_O{orbit:05d}_02_T00001_02_002_02"
            path = folder / f"{name}_V{options.get('version', 2):03d}.h5"
            paths.append(write_l4a_granule(path, beams, **options))
    return paths


def l4a_beam(numbers, lon, lat, agbd, day, strata):
    """A beam of version 2, whose predictors give back `agbd` through each shot's model."""
    n = numbers.size
    xvar = np.zeros((n, 4))
    root, root_se, se = np.zeros((3, n))
    for stratum in np.unique(strata):
        par, vcov, correction = L4A_MODELS[stratum]
        rows = strata == stratum
        root[rows] = np.sqrt(agbd[rows] / correction)
        xvar[rows, : par.size - 1] = ((root[rows] - par[0]) / par[1:].sum())[:, None]
        x = np.column_stack([np.ones(rows.sum()), xvar[rows, : par.size - 1]])
        root_se[rows] = np.sqrt(L4A_RSE**2 + np.einsum("si,ij,sj->s", x, vcov, x))
        se[rows] = correction * root_se[rows] ** 2  # as in the mission's files
    estimates = {"agbd": agbd, "agbd_se": se, "agbd_t": root, "agbd_t_se": root_se, "xvar": xvar}
    noon = (day - np.datetime64("2018-01-01")) / np.timedelta64(1, "s") + 43_200
    return {
        **{name: np.nan_to_num(each, nan=-9999).astype("f4") for name, each in estimates.items()},
        "shot_number": numbers,
        "delta_time": noon + np.arange(n) / 121,
        "lon_lowestmode": np.asarray(lon, float),
        "lat_lowestmode": np.asarray(lat, float),
        "elev_lowestmode": np.full(n, 100, "f4"),
        "solar_elevation": np.full(n, -10, "f4"),
        "sensitivity": np.full(n, 0.99, "f4"),
        "predict_stratum": np.where(np.isnan(agbd), "", strata).astype("S").astype(object),
        "selected_algorithm": np.ones(n, "u1"),
        "l4_quality_flag": np.isfinite(agbd).astype("u1"),
        "degrade_flag": np.zeros(n, "u1"),
    }


def write_l4a_granule(path, beams, *, version=2, changes=None, models=L4A_MODELS, **transforms):
    """`changes` replace variables in every beam, or remove them if None. So does `models=None`."""
    for name, beam in beams.items():
        if version == 3:
            n = beam["shot_number"].size
            beam["l4a_quality_flag_rel3"] = beam.pop("l4_quality_flag")
            beam["degrade_include_flag"] = np.ones(n, "u1")
            beam["elev_highestreturn_outlier_flag"] = np.zeros(n, "u1")
        beams[name] = beam | (changes or {})
    write(path, "GEDI_L4A", beams)
    if models is not None:
        with h5py.File(path, "a") as file:
            file["ANCILLARY/model_data"] = l4a_model_table(models, **transforms)
    return path


def l4a_model_table(models, x_transform="sqrt", y_transform="sqrt"):
    text = h5py.string_dtype()
    fields = [("predict_stratum", text), ("x_transform", text), ("y_transform", text)]
    fields += [("vcov", "f8", (5, 5)), ("par", "f8", 5), ("rse", "f4")]
    fields += [("bias_correction_value", "f4"), ("npar", "u1")]
    table = np.zeros(len(models), fields)
    for row, (stratum, (par, vcov, correction)) in enumerate(models.items()):
        spare = (0, 5 - len(par))
        padded = np.pad(vcov, spare), np.pad(par, spare)
        table[row] = (stratum, x_transform, y_transform, *padded, L4A_RSE, correction, len(par))
    return table


def write_atl08(path, n, changes=None):
    """Segments whose canopy photons lie evenly from 0 to 20 m; a fifth of all hit the ground."""
    flags = ("dem_removal_flag", "ph_removal_flag", "msw_flag", "h_dif_ref", "segment_watermask")
    variables = {name: np.zeros(n, "i1") for name in flags} | {
        "longitude": np.full(n, -69, "f4"),
        "latitude": (45 + 0.001 * np.arange(n)).astype("f4"),
        "delta_time": np.arange(n, dtype=float),
        "segment_id_beg": 5 * np.arange(n),
        "canopy/canopy_h_metrics": np.tile(np.arange(10, 100, 5) / 5, (n, 1)),
        "canopy/h_min_canopy": np.zeros(n),
        "canopy/h_canopy": np.full(n, 19.6),
        "canopy/h_max_canopy": np.full(n, 20.0),
        "canopy/n_ca_photons": np.full(n, 50),
        "canopy/n_toc_photons": np.full(n, 30),
        "terrain/n_te_photons": np.full(n, 20),
    }
    write(path, "ATL08", {"gt2l/land_segments": variables | (changes or {}), "gt3l": {}})
    with h5py.File(path, "a") as file:
        file["gt2l"].attrs["atlas_beam_type"] = np.bytes_("strong")
    return path
