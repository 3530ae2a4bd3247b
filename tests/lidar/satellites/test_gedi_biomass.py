"""GEDI Level 4A: synthetic granules, and the two real ones."""

import shutil
import warnings

import geopandas as gpd
import h5py
import numpy as np
import pytest
import shapely
import xarray as xr
from synthetic_granules import (
    BINS,
    L4A_MODELS,
    L4A_RSE,
    l4a_model,
    write_atl08,
    write_gedi,
    write_l4a,
)

import xlidar
from xlidar import XlidarWarning
from xlidar.cube.variables import MODEL_ERROR
from xlidar.errors import InputError
from xlidar.lidar.satellites.biomass_granules import choose_utm, is_level_4a

CRS = 32619
AGBD = np.array([20.0, 80.0, 150.0, 300.0])
REAL_2019, REAL_2020 = "gedi_l4a/GEDI04_A_2019*.h5", "gedi_l4a/GEDI04_A_2020*.h5"


def granule(folder, agbd=AGBD, lon=-69.0, lat=45.0, **options):
    """One granule, whose shots run north 111 m apart."""
    (path,) = write_l4a(folder, lon, lat + 0.001 * np.arange(len(agbd)), agbd, **options)
    return path


def read(paths, crs=CRS, **options):
    return xlidar.read_gedi(paths, crs=crs, **options)


def shared_error(shots):
    """That of the mean, in Mg/ha."""
    return np.linalg.norm((shots["agbd"] * shots["agbd_model_error"].fillna(0)).mean("space"))


def error_by_drawing_parameters(path, flag="l4_quality_flag"):
    """The sd of the mean biomass over draws of each distinct `par`, straight from the file."""
    rng = np.random.default_rng(1)
    draws, total, count = {}, np.zeros(20_000), 0
    with h5py.File(path) as file:
        models = {row["predict_stratum"]: row for row in file["ANCILLARY/model_data"][()]}
        for beam in (file[name] for name in file if name.startswith("BEAM")):
            good = beam[flag][()] == 1
            strata = beam["predict_stratum"][()][good]
            for stratum, predictors in zip(strata, beam["xvar"][()][good], strict=True):
                model = models[stratum]
                n = model["npar"]
                par, vcov = model["par"][:n], model["vcov"][:n, :n]
                if tuple(par) not in draws:
                    draws[tuple(par)] = rng.multivariate_normal(par, vcov, total.size)
                root = draws[tuple(par)] @ np.r_[1, predictors[: n - 1]]
                total += model["bias_correction_value"] * root**2
                count += 1
    return (total / count).std()


def test_shots_have_biomass_dates_and_tracks_but_no_profiles(tmp_path):
    dates = ["2020-12-31", "2020-12-31", "2023-01-01", "2023-01-01"]
    write_l4a(tmp_path, -69, 45 + 0.001 * np.arange(4), AGBD, dates, tracks=[0, 1, 0, 0])
    shots = read(tmp_path)
    np.testing.assert_allclose(shots["agbd"], AGBD)
    assert shots["agbd"].attrs["units"] == shots["agbd_sd"].attrs["units"] == "Mg/ha"
    assert shots["agbd"].attrs[MODEL_ERROR] == "agbd_model_error"
    assert shots["year"].values.tolist() == [2020, 2020, 2023, 2023]
    assert shots["track"].values.tolist() == [
        "O11416_BEAM0000",
        "O11416_BEAM0001",
        "O22381_BEAM0000",
        "O22381_BEAM0000",
    ]
    assert {"x", "y", "shot_number", "beam", "time", "year", "track"} <= set(shots.coords)
    assert not {"height", "signal", "agbd_se", "footprint_area", "key"} & set(shots.variables)
    assert shots.rio.crs.to_epsg() == CRS
    np.testing.assert_allclose(shots["x"], 500_000)


def test_a_shots_error_is_that_of_drawing_its_square_root(tmp_path):
    path = granule(tmp_path)
    with h5py.File(path) as file:
        root, root_se = (file[f"BEAM0000/{name}"][()] for name in ("agbd_t", "agbd_t_se"))
    draws = 1.05 * np.random.default_rng(0).normal(root, root_se, (200_000, 4)) ** 2
    np.testing.assert_allclose(read(path)["agbd_sd"], draws.std(axis=0), rtol=0.01)


def test_a_shots_error_comes_from_its_model_where_a_subset_lacks_it(tmp_path):
    whole = read(granule(tmp_path / "whole"))
    subset = read(granule(tmp_path / "subset", changes={"agbd_t": None, "agbd_t_se": None}))
    np.testing.assert_allclose(subset["agbd_sd"], whole["agbd_sd"], rtol=1e-5)
    assert (whole["agbd_sd"] > 2 * L4A_RSE * np.sqrt(AGBD)).all()


def test_the_shared_error_is_that_of_drawing_the_parameters(tmp_path):
    rng = np.random.default_rng(0)
    strata = rng.choice(["DBT_Eu", "ENT_Eu", "GSW_Eu"], 90)
    path = granule(tmp_path, rng.gamma(3, 50, 90), strata=strata, tracks=np.arange(90) // 30)
    shots = read(path)
    assert shared_error(shots) == pytest.approx(error_by_drawing_parameters(path), rel=0.02)
    assert shots.sizes["model_parameter"] == 3 + 2  # two strata share a model, and one is not used
    on_own = (shots["agbd_model_error"] != 0).sum("model_parameter")
    np.testing.assert_array_equal(on_own, np.where(strata == "GSW_Eu", 2, 3))


def test_bare_ground_has_no_slopes_and_a_negative_root_has_the_opposite(tmp_path):
    path = granule(tmp_path, np.array([0.0, 1.1, 1.1]), strata="GSW_Eu")
    with h5py.File(path, "a") as file:
        file["BEAM0000/xvar"][2, 0] = 119 / 12  # t is -1, and at the shot before it is 1
    slopes = read(path)["agbd_model_error"].values
    assert (slopes[0] == 0).all()
    assert slopes[1] @ slopes[2] < 0


def test_cubes_that_were_read_apart_concatenate(tmp_path):
    first = granule(tmp_path, strata=["DBT_Eu", "DBT_Eu", "GSW_Eu", "GSW_Eu"])
    reordered = dict(reversed(L4A_MODELS.items()))
    second = granule(tmp_path, dates="2021-06-01", strata="ENT_Eu", models=reordered)
    joined = xr.concat([read(first), read(second)], "space", join="outer")
    together = read(tmp_path)
    xr.testing.assert_allclose(joined["agbd_model_error"].fillna(0), together["agbd_model_error"])
    assert joined["agbd"].attrs[MODEL_ERROR] == "agbd_model_error"


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_the_shots_can_be_stored(tmp_path, suffix):
    shots = read(granule(tmp_path))
    path = tmp_path / f"shots{suffix}"
    if suffix == ".zarr":
        shots.to_zarr(path, consolidated=False)
        back = xr.load_dataset(path, engine="zarr", consolidated=False)
    else:
        pytest.importorskip("h5netcdf")
        shots.to_netcdf(path, engine="h5netcdf")
        back = xr.load_dataset(path, engine="h5netcdf")
    assert shared_error(back) == shared_error(shots)
    for name in ("model_parameter", "track", "shot_number", "year"):
        assert back[name].values.tolist() == shots[name].values.tolist()


@pytest.mark.parametrize(
    ("version", "name", "values"),
    [
        (2, "l4_quality_flag", [1, 0, 255, 1]),
        (2, "degrade_flag", [68, 50, 1, 33]),
        (2, "degrade_flag", [0, 255, 70, 3]),
        (3, "l4a_quality_flag_rel3", [1, 0, 255, 1]),
        (3, "degrade_include_flag", [1, 0, 255, 1]),
        (3, "elev_highestreturn_outlier_flag", [0, 1, 255, 0]),
    ],
)
def test_each_filter_counts_what_it_drops(tmp_path, version, name, values):
    path = granule(tmp_path, version=version, changes={name: np.array(values, "u1")})
    with pytest.warns(XlidarWarning, match=rf"Kept 2 .* left out 2 .*\({name}\)"):
        shots = read(path)
    np.testing.assert_allclose(shots["agbd"], AGBD[[0, 3]])
    assert shots.attrs[f"dropped_{name}"] == 2
    assert shots.attrs["footprints_read"] == read(path, quality_filter=False).sizes["space"] == 4


def test_version_3_falls_back_on_the_degrade_codes(tmp_path):
    changes = {"degrade_include_flag": None, "degrade_flag": np.array([0, 3, 9, 0], "u1")}
    with pytest.warns(XlidarWarning, match="degrade_flag"):
        assert read(granule(tmp_path, version=3, changes=changes)).sizes["space"] == 3


@pytest.mark.parametrize(("stratum", "kept"), [("EBT_SA", 2), ("DBT_Eu", 4)])
def test_rainforest_needs_more_sensitivity(tmp_path, stratum, kept):
    changes = {"sensitivity": np.array([0.96, 0.979, 0.98, 0.99], "f4")}
    with warnings.catch_warnings(action="ignore"):
        shots = read(granule(tmp_path, lat=1.0, strata=stratum, changes=changes))
    np.testing.assert_allclose(shots["agbd"], AGBD[-kept:])
    assert shots.attrs["dropped_sensitivity"] == 4 - kept


def test_algorithm_10_is_wrong_only_in_early_files(tmp_path):
    late = granule(tmp_path, changes={"selected_algorithm": np.array([1, 10, 2, 5], "u1")})
    early = shutil.copy(late, str(late).replace("02_V002", "01_V002"))
    assert read(late).sizes["space"] == 4
    with pytest.warns(XlidarWarning, match="1 whose biomass is wrong"):
        np.testing.assert_allclose(read(early)["agbd"], AGBD[[0, 2, 3]])
    with pytest.warns(XlidarWarning, match="1 whose biomass is wrong"):
        np.testing.assert_allclose(np.sort(read(tmp_path)["agbd"]), AGBD)


def test_fill_values_are_left_out_whatever_the_flags_say(tmp_path):
    changes = {"l4_quality_flag": np.ones(3, "u1")}
    path = granule(tmp_path, np.array([50, np.nan, 70]), changes=changes)
    for is_filtered in (True, False):
        with pytest.warns(XlidarWarning, match="1 with a fill value for biomass"):
            assert read(path, quality_filter=is_filtered)["agbd"].values.tolist() == [50, 70]


def test_a_granule_of_fill_values_is_refused_alone_and_named_among_others(tmp_path):
    blank = granule(tmp_path, np.full(3, np.nan), version=3, models=None)
    for options in ({}, {"area": (0, 0, 1, 1)}, {"quality_filter": False}):
        with pytest.raises(InputError, match=f"{blank.name}.*only fill values"):
            read(blank, **options)
    granule(tmp_path, dates="2021-06-01")
    with pytest.warns(XlidarWarning) as said:
        shots = read(tmp_path)
    assert any(blank.name in str(each.message) for each in said)
    assert (shots.sizes["space"], shots.attrs["dropped_no_biomass"]) == (4, 3)


def test_granules_that_miss_the_area_or_have_no_good_shot_are_only_counted(tmp_path):
    granule(tmp_path)
    granule(tmp_path, lon=-68, dates=2021, models=None, changes={"l4_quality_flag": None})
    granule(tmp_path, dates=2022, models=None, changes={"l4_quality_flag": np.zeros(4, "u1")})
    with pytest.warns(XlidarWarning, match="Kept 4"):
        shots = read(tmp_path, area=(499_000, 4_900_000, 501_000, 5_100_000))
    assert shots.attrs["dropped_outside_area"] == shots.attrs["dropped_l4_quality_flag"] == 4
    with pytest.raises(InputError, match="No footprint lies in area"):
        read(tmp_path, area=(0, 0, 1, 1))


def test_overlapping_subsets_count_each_shot_once(tmp_path):
    strata = np.array(["DBT_Eu", "GSW_Eu", "GSW_Eu", "DBT_Eu"])
    granule(tmp_path / "a", AGBD[:3], strata=strata[:3])
    whole = granule(tmp_path / "b", strata=strata)
    shots = read(tmp_path)
    assert shots.attrs["dropped_duplicate"] == 3
    xr.testing.assert_allclose(shots, read(whole))
    granule(tmp_path / "c", AGBD + 1)
    with pytest.raises(InputError, match="same footprints with different values"):
        read(tmp_path)


@pytest.mark.parametrize("is_renamed", [False, True])
def test_versions_are_never_mixed(tmp_path, is_renamed):
    paths = [granule(tmp_path), granule(tmp_path, dates=2024, version=3)]
    if is_renamed:
        paths = [path.rename(tmp_path / f"{number}.h5") for number, path in enumerate(paths)]
    with pytest.raises(InputError, match=f"{paths[0].name} is version 2.*files of version 3"):
        read(paths, accept="mixed-products")


def test_revised_models_are_announced(tmp_path):
    granule(tmp_path / "two")
    granule(tmp_path / "two", dates=2022, models={"DBT_Eu": l4a_model([-100, 7.001, 3], 1.05)})
    with pytest.warns(XlidarWarning, match="different models for the stratum DBT_Eu"):
        assert read(tmp_path / "two").sizes["model_parameter"] == 6
    with pytest.warns(XlidarWarning, match="revised model for EBT_SA"):
        read(granule(tmp_path, strata="EBT_SA", version=3))


@pytest.mark.parametrize(
    ("version", "flag"),
    [
        (2, "l4_quality_flag"),
        (2, "degrade_flag"),
        (3, "l4a_quality_flag_rel3"),
        (3, "elev_highestreturn_outlier_flag"),
    ],
)
def test_a_subset_without_a_flag_is_in_doubt(tmp_path, version, flag):
    path = granule(tmp_path, version=version, changes={flag: None})
    with pytest.raises(InputError, match=f"{path.name} lacks {flag},.*accept='unfiltered'"):
        read(path)
    assert read(path, accept="unfiltered").sizes["space"] == 4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"models": None}, "lacks ANCILLARY/model_data"),
        ({"changes": {"xvar": None}}, "lacks xvar"),
        ({"changes": {"predict_stratum": None}}, "lacks predict_stratum"),
        ({"models": {"GSW_Eu": L4A_MODELS["GSW_Eu"]}}, "stratum 'DBT_Eu'"),
        ({"changes": {"xvar": np.full((4, 4), -9999.0)}}, "fill values in xvar at 4 shots"),
    ],
)
def test_a_subset_without_its_models_is_in_doubt(tmp_path, options, cause):
    path = granule(tmp_path / "subset", **options)
    with pytest.raises(InputError, match=f"{cause}.*too narrow.*accept='no-model-error'"):
        read(path)
    shots = read(path, accept="no-model-error")
    assert shots.attrs["accepted"] == "no-model-error"
    assert "agbd_model_error" not in shots
    assert MODEL_ERROR not in shots["agbd"].attrs
    np.testing.assert_allclose(shots["agbd_sd"], read(granule(tmp_path))["agbd_sd"], rtol=1e-5)


def test_predictors_that_do_not_give_the_biomass_are_in_doubt(tmp_path):
    path = granule(tmp_path, changes={"xvar": np.full((4, 4), 25.0)})
    with pytest.raises(InputError, match=r"do not give the agbd of 4 of 4.*no-model-error"):
        read(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y_transform": "log"}, "DBT_Eu has the y_transform 'log'"),
        ({"x_transform": "cube"}, "x_transform 'cube'"),
        ({"models": {"DBT_Eu": ([1.0, 2.0], -np.eye(2), 1.0)}}, "impossible parameters"),
        ({"models": {"DBT_Eu": ([1.0, np.nan], np.eye(2), 1.0)}}, "impossible parameters"),
        ({"changes": {"predict_stratum": np.arange(4)}}, "array of text"),
        ({"changes": {"shot_number": None}}, "shot_number is missing"),
    ],
)
def test_models_that_cannot_be_used_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(granule(tmp_path, **options), accept="no-model-error")


def with_profiles(folder, **options):
    """The biomass and the L2A profiles of the same shots, read from one folder."""
    biomass = read(granule(folder, **options))
    with h5py.File(next(folder.glob("GEDI04*"))) as file:
        names = ("lat_lowestmode", "elev_lowestmode", "delta_time", "sensitivity")
        same = {name: file[f"BEAM0000/{name}"][()] for name in names}
    with h5py.File(write_gedi(folder, "L2A", biomass["shot_number"].values, same), "a") as file:
        file.move("BEAM0101", "BEAM0000")
    return read(folder, product="L4A"), read(folder, product="L2A", bins=BINS)


def test_biomass_beside_profiles_needs_a_choice_and_they_can_be_combined(tmp_path):
    biomass, profiles = with_profiles(tmp_path)
    for options in ({}, {"bins": BINS}):
        with pytest.raises(InputError, match=r"product='L4A' for the biomass or product='L2A'"):
            read(tmp_path, **options)
    with pytest.raises(InputError, match=r"need height bins. Pass bins='auto'"):
        read(tmp_path, product="L2A")
    assert profiles["track"].values.tolist() == biomass["track"].values.tolist()
    cube = xlidar.combine(biomass.isel(space=[0, 2]), profiles, tolerance=1)
    assert cube["agbd"].attrs[MODEL_ERROR] == "agbd_model_error"
    expected = np.vstack([biomass["agbd_model_error"][[0, 2]], np.zeros((2, 3))])
    np.testing.assert_array_equal(cube["agbd_model_error"], expected)
    with pytest.raises(InputError, match="Level 4A, take the place of the plots"):
        xlidar.combine(biomass, biomass, tolerance=1)


def test_slopes_follow_the_biomass_that_combine_keeps(tmp_path):
    forest, profiles = with_profiles(tmp_path / "forest")
    signals = xlidar.combine(forest, profiles, tolerance=1).drop_vars("match_distance")
    grass = read(granule(tmp_path / "grass", AGBD[:1] / 2, strata="GSW_Eu"))
    with pytest.warns(XlidarWarning, match="differ in 'agbd"):
        cube = xlidar.combine(grass, signals, tolerance=1)
    expected = xr.concat([grass, forest.isel(space=slice(1, None))], "space", join="outer")
    np.testing.assert_array_equal(cube["agbd"], expected["agbd"])
    np.testing.assert_array_equal(cube["agbd_model_error"], expected["agbd_model_error"].fillna(0))
    assert MODEL_ERROR not in cube["lidar_agbd"].attrs
    assert grass["agbd"].attrs[MODEL_ERROR] == cube["agbd"].attrs[MODEL_ERROR]


def test_slopes_survive_dated_flights(tmp_path):
    biomass, profiles = with_profiles(tmp_path)
    cube = xlidar.combine(biomass, {2020: profiles, 2024: profiles}, tolerance=1, time="year")
    assert cube["agbd"].attrs[MODEL_ERROR] == "agbd_model_error"
    measured = cube.isel(space=cube["agbd"].notnull())
    assert shared_error(measured) == pytest.approx(shared_error(biomass))


def test_telling_level_4a_from_other_paths(tmp_path):
    path = granule(tmp_path / "l4a").rename(tmp_path / "l4a" / "shots.h5")
    (tmp_path / "plots.csv").write_text("x,y,agb\n")
    (tmp_path / "GEDI04_A_cut_short.h5").write_bytes(b"")
    for paths in (path, path.parent, f"{path.parent}/*.h5", [tmp_path / "GEDI04_A_cut_short.h5"]):
        assert is_level_4a(paths)
    for paths in (tmp_path / "plots.csv", tmp_path / "absent", write_atl08(tmp_path / "a.h5", 2)):
        assert not is_level_4a(paths)


@pytest.mark.parametrize(
    ("lon", "lat", "code"),
    [(-69.0, 45.0, 32619), (25.0, -3.0, 32735), ([179.2, 179.4, 179.9, -179.9], -16.0, 32760)],
)
def test_the_utm_zone_of_the_shots(tmp_path, lon, lat, code):
    granule(tmp_path, lon=lon, lat=lat)
    granule(tmp_path, np.full(50, np.nan), lon=100.0, dates=2019)
    assert choose_utm(tmp_path).to_epsg() == code


def test_the_utm_zone_of_the_area_comes_first(tmp_path):
    path = granule(tmp_path)
    area = gpd.GeoSeries([shapely.box(10.0, 50.0, 10.1, 50.1)], crs=4326)
    assert choose_utm(path, area.to_crs(3035)).to_epsg() == 32632
    assert choose_utm(path, shapely.box(5e5, 49e5, 6e5, 50e5)).to_epsg() == CRS


def test_the_real_granule(data_dir):
    (path,) = data_dir.glob(REAL_2020)
    with pytest.warns(XlidarWarning, match="Kept 321 .* 23 with a fill.* 117 failed"):
        shots = read(path, choose_utm(path))
    assert shots["agbd"].mean() == pytest.approx(35.48, abs=0.005)
    assert shots["agbd_sd"].mean() == pytest.approx(17.5, abs=0.05)
    assert shared_error(shots) == pytest.approx(1.85, abs=0.005)
    assert shared_error(shots) == pytest.approx(error_by_drawing_parameters(path), rel=0.02)
    assert set(shots["year"].values) == {2020}
    assert (shots["track"] == "O06515_" + shots["beam"]).all()


def test_the_real_strata_share_twelve_models(data_dir, tmp_path):
    path = tmp_path / "every_stratum.h5"
    with h5py.File(next(data_dir.glob(REAL_2020))) as real:
        table = real["ANCILLARY/model_data"][()]
    granule(tmp_path, np.full(35, 100.0), models=None).rename(path)
    with h5py.File(path, "a") as file:
        file["ANCILLARY/model_data"] = table
        beam = file["BEAM0000"]
        beam["predict_stratum"][:] = table["predict_stratum"]
        beam["xvar"][:] = 11
        root = table["par"] @ [1, 11, 11, 11, 11]
        beam["agbd"][:] = table["bias_correction_value"] * root**2
    labels = read(path)["model_parameter"].values
    assert len({label.split("_")[0] for label in labels}) == 12


def test_the_real_granule_of_fill_values(data_dir):
    (path,) = data_dir.glob(REAL_2019)
    with pytest.raises(InputError, match=f"{path.name}.*only fill values"):
        read(path, 32639)
    with pytest.warns(XlidarWarning) as said:
        assert read(path.parent, 32639).sizes["space"] == 321
    assert any(path.name in str(each.message) for each in said)
