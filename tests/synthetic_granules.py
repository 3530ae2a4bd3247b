"""Writers of small synthetic granules, laid out as GEDI version 2 and ATL08.

Every GEDI shot sees the same forest: 40% of the energy evenly from 0 to 1 m, and 60% evenly from
10 to 20 m.
"""

import h5py
import numpy as np

CRS = "EPSG:32619"
BINS = [0, 5, 10, 15, 20, 25]
TRUTH = [0.4, 0, 0.3, 0.3, 0]
SAMPLES, STEP = 800, 0.15
FILL = np.finfo("f4").max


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
