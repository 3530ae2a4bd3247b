import h5py
import numpy as np
import pytest
from synthetic_granules import BINS, CRS, shots, write, write_atl08, write_gedi

from xlidar.errors import InputError
from xlidar.lidar.satellites.atl08 import read_atl08
from xlidar.lidar.satellites.gedi import read_gedi


def refuses(paths, message, reader=read_gedi, bins=BINS):
    with pytest.raises(InputError, match=message):
        reader(paths, bins=bins, crs=CRS)


@pytest.mark.parametrize("share", [0.01, 0.5, 0.99])
def test_truncated_files(tmp_path, share):
    gedi, atl08 = write_gedi(tmp_path, "L2A", shots(50)), write_atl08(tmp_path / "atl.h5", 50)
    for path, reader in ((gedi, read_gedi), (atl08, read_atl08)):
        path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
        refuses(path, f"{path.name} is truncated", reader)


def test_damage_inside_a_waveform_names_that_file(tmp_path):
    write_gedi(tmp_path, "L2A", shots(1))
    with h5py.File(write_gedi(tmp_path, "L1B", shots(1), {"rxwaveform": None}), "a") as file:
        data = file.create_dataset("BEAM0101/rxwaveform", (800,), "f4", compression="gzip")
        data.id.write_direct_chunk((0,), b"not deflated")
    refuses(tmp_path, "L1B.h5 is truncated or damaged")


@pytest.mark.parametrize("content", [b"", b"<html>Please log in</html>"])
def test_failed_downloads(tmp_path, content):
    (tmp_path / "granule.h5").write_bytes(content)
    refuses(tmp_path, "not an HDF5 file")


def test_wrong_products(tmp_path):
    refuses(write_atl08(tmp_path / "a.h5", 2), "holds ATL08.*xlidar.read_atl08")
    refuses(write_gedi(tmp_path, "L2B", shots(2)), "holds GEDI L2B.*xlidar.read_gedi", read_atl08)
    for name in ("GEDI_L4A", ""):
        l4a = write(tmp_path / "b.h5", name, {"BEAM0000": {"agbd": [1.0]}})
        refuses(l4a, "holds GEDI L4A.*no profiles. Fetch the L2A")
    refuses(write(tmp_path / "c.h5", "ATL03", {"gt1l/heights": {}}), "holds ATL03", read_atl08)
    refuses(write(tmp_path / "d.h5", "", {}), "an unknown product")


@pytest.mark.parametrize(
    ("product", "changes", "message"),
    [
        ("L2A", {"rh": None}, "BEAM0101/rh is missing"),
        ("L2A", {"shot_number": None}, "shot_number is missing"),
        ("L2A", {"rh": np.ones((2, 5))}, "not L2A's 101"),
        ("L2A", {"rh": np.ones(2)}, "not a 2-dimensional"),
        ("L2A", {"lat_lowestmode": [45.0]}, "has 1 records, but its beam has 2"),
        ("L2A", {"shot_number": shots(2).astype(float)}, "rounds it"),
        ("L1B", {"rx_sample_start_index": [0, 800]}, "counts from 1"),
        ("L1B", {"rx_sample_start_index": [1, 9_000_000]}, "points outside"),
        ("L1B", {"rx_sample_count": [800, 60_000]}, "limit of 10,000 samples"),
    ],
)
def test_malformed_variables(tmp_path, product, changes, message):
    write_gedi(tmp_path, "L2A", shots(2))
    write_gedi(tmp_path, product, shots(2), changes)
    refuses(tmp_path, message)


@pytest.mark.parametrize(
    ("name", "layout", "message"),
    [
        ("shot_number", {"shape": (10**8,), "chunks": (1000,)}, "the limit is 5,000,000"),
        ("rh", {"shape": (2, 10**12), "chunks": (1, 1000)}, "limit of 16 GiB"),
        ("rh", {"shape": (2, 10**6), "chunks": (1, 1000)}, "1,000,000 columns"),
        ("rh", {"shape": (2, 101), "chunks": (10**6, 101), "maxshape": (None, 101)}, "256 MiB"),
    ],
)
def test_small_files_that_declare_huge_variables(tmp_path, name, layout, message):
    path = write_gedi(tmp_path, "L2A", shots(2), {name: None})
    with h5py.File(path, "a") as file:
        file["BEAM0101"].create_dataset(name, dtype="u8", compression="gzip", **layout)
    refuses(path, message)


def test_variables_that_point_into_other_files(tmp_path):
    other = write_gedi(tmp_path, "L2A", shots(2), name="other")
    link = h5py.ExternalLink(str(other), "BEAM0101/rh")
    refuses(write_gedi(tmp_path, "L2A", shots(2), {"rh": link}), "points into another file")


def test_too_large_a_cube(tmp_path):
    path = write_gedi(tmp_path, "L2A", shots(130_000), {"rh": None})
    refuses(path, "limit of 250,000,000 values", bins=np.linspace(0, 100, 2001))


def test_real_granules_in_the_wrong_reader(data_dir):
    refuses(data_dir / "icesat2", "read_atl08")
    for path in data_dir.glob("gedi/*.h5"):
        refuses(path, "read_gedi", read_atl08)
    refuses(data_dir / "las" / "simple.laz", "not an HDF5 file")
