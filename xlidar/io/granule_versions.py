"""Guarding against one satellite pass being read twice, or in two versions of its product.

A granule is one HDF5 file of GEDI or ICESat-2, with the footprints of part of an orbit. NASA
reprocesses them, so a user's folder may hold several versions or copies of one. `read_editions`
compares the versions that names and metadata state. `find_copies` compares the footprints
themselves, since files get renamed and subset. A `doubt` is a refusal that the user can override,
by passing its name to `accept=`.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from xlidar.doubts import doubt
from xlidar.errors import InputError
from xlidar.io.granules import open_granule, text_attribute

# The file names of GEDI's granules, and of ATL08, which is ICESat-2's product for land.
_NAMES = (
    # GEDI's version 1. Its names lack the two digits that say which part of the orbit a granule
    # is, and state no version.
    re.compile(r"GEDI0\d_\w_\d{13}_O(?P<orbit>\d{5})_T\d{5}(?P<version>)"),
    re.compile(r"GEDI0\d_\w_\d{13}_O(?P<orbit>\d{5})_\d\d_T[\d_]+_V(?P<version>\d{3})"),
    # For ATL08, the numbers of the ground track and of the repeat cycle stand for the orbit.
    re.compile(r"ATL08_\d{14}_(?P<orbit>\d{6})\d\d_(?P<version>\d{3})"),
)
_SAME_MOMENT = np.timedelta64(100, "ms")  # within which two footprints may be one
_SAME_PLACE = 50.0  # metres; along a track, GEDI's shots are 57 apart and ATL08's segments 100
_UNMOVED = 0.01  # metres by which a copy's position may differ
_UNCHANGED = 1e-4  # by which a copy's `measured` values may differ, in their own units
_ORBIT_DIVISOR = 10**13  # a GEDI shot number, divided by this, is its orbit


class Edition(NamedTuple):
    """The orbit and the product's version that a granule states, or None where it does not."""

    orbit: int | None
    version: int | None
    is_early: bool = False  # the first production of GEDI's version 2, whose names end in 01_V002


def read_editions(paths: Iterable[Path]) -> dict[Path, Edition]:
    """Each granule's edition. A mixture of versions is refused."""
    editions = {path: edition_of(path) for path in paths}
    by_orbit: dict[int, dict[int, Path]] = defaultdict(dict)
    overall: dict[int, Path] = {}
    for path, (orbit, version, _) in editions.items():
        if version is not None:
            overall.setdefault(version, path)
            if orbit is not None:
                by_orbit[orbit].setdefault(version, path)
    for versions in by_orbit.values():
        if len(versions) > 1:
            raise InputError(f"One orbit is there in two versions: {advice_on_versions(versions)}")
    if len(overall) > 1:
        doubt(
            "mixed-products",
            "The granules are of different versions, which find the ground and the canopy in "
            f"different ways: {advice_on_versions(overall)}",
        )
    return editions


def find_copies(
    columns: Mapping[str, np.ndarray], xy: np.ndarray, editions: Mapping[Path, Edition]
) -> np.ndarray:
    """Which footprints repeat one of an earlier file: booleans (footprint,).

    A repeat with other values or another position is refused. `columns` has each footprint's `file`
    (its index in `editions`), `beam`, `time`, any `shot_number`, and what was `measured`
    (footprint, value): its LiDAR profile, with a value at each height, or one value such as its
    biomass. `xy` is (footprint, 2), in metres.
    """
    file = columns["file"]
    is_copy = np.zeros(len(file), bool)
    if file.min() == file.max():
        return is_copy
    pairs = _same_pass(columns, xy, editions)
    if "shot_number" in columns:
        numbers = columns["shot_number"]
        by_number = _neighbours(np.argsort(numbers, kind="stable"), file)
        pairs = np.hstack([by_number[:, np.equal(*numbers[by_number])], pairs])
    differs = _distance(xy, pairs) > _UNMOVED
    for column in columns["measured"].T:
        differs |= np.abs(np.subtract(*column[pairs])) > _UNCHANGED
    if differs.any():
        first, second = (list(editions)[each] for each in file[pairs[:, differs.argmax()]])
        raise InputError(
            f"{first} and {second} hold the same footprints with different values, so they are two "
            "versions of one granule. Leave the older out."
        )
    is_copy[pairs.max(axis=0)] = True
    return is_copy


def orbits_of(shot_numbers: np.ndarray) -> np.ndarray:
    """The orbit on which each GEDI shot was fired."""
    return (shot_numbers // _ORBIT_DIVISOR).astype(int)


def _same_pass(
    columns: Mapping[str, np.ndarray], xy: np.ndarray, editions: Mapping[Path, Edition]
) -> np.ndarray:
    """Pairs (2, pair) of footprints from different files that have one beam, time and place.

    Shot numbers are not enough, since versions may number the footprints differently.
    """
    file, time = columns["file"], columns["time"]
    beam = pd.factorize(columns["beam"])[0]
    orbit = np.array([each.orbit or 0 for each in editions.values()])[file]  # 0 if unknown
    if "shot_number" in columns:
        orbit = np.where(orbit > 0, orbit, orbits_of(columns["shot_number"]))
    pairs = _neighbours(np.lexsort((*xy.T, time.view(np.int64), beam)), file)
    distance = _distance(xy, pairs)
    is_near = (np.abs(np.subtract(*time[pairs])) < _SAME_MOMENT) & (distance <= _SAME_PLACE)
    is_undated_copy = np.isnat(time[pairs]).any(axis=0) & (distance == 0)
    may_be_one_orbit = np.equal(*orbit[pairs]) | (orbit[pairs] == 0).any(axis=0)
    return pairs[:, np.equal(*beam[pairs]) & may_be_one_orbit & (is_near | is_undated_copy)]


def _neighbours(order: np.ndarray, file: np.ndarray) -> np.ndarray:
    """(2, pair): footprints that follow each other in `order`, and are from different files."""
    pairs = np.array([order[:-1], order[1:]])
    return pairs[:, np.not_equal(*file[pairs])]


def _distance(xy: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.subtract(*xy[pairs]), axis=1)


def edition_of(path: Path) -> Edition:
    """A granule's edition, by its name, else its original name, else its metadata's version."""
    with open_granule(path) as granule:
        metadata = granule.get("METADATA/DatasetIdentification", granule)
        # The file's original name, and its version. Each is empty if the attribute is absent.
        original, stated = (
            text_attribute(metadata, "fileName"),
            text_attribute(metadata, "VersionID"),
        )
    for name in (path.name, original):
        for pattern in _NAMES:
            if match := pattern.search(name):
                is_early = match[0].endswith("_01_V002")
                return Edition(int(match["orbit"]), int(match["version"] or 1), is_early)
    return Edition(None, int(stated) if stated.isdecimal() else None)


def advice_on_versions(versions: Mapping[int, Path]) -> str:
    """Advice to keep only the newest, from one file of each version."""
    old, new = min(versions), max(versions)
    return (
        f"{versions[old]} is version {old}, and {versions[new]} is version {new}. Keep only the "
        f"files of version {new}."
    )
