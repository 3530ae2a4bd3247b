"""The files of `--lidar`: what they are, how to read them, and which bins suit them."""

import glob
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from click import ClickException

import xlidar
from xlidar_command.messages import flag, unheard

CLOUDS, RASTERS, GEDI, ATL08 = "point clouds", "canopy rasters", "GEDI shots", "ICESat-2 segments"
_SUFFIXES = {
    CLOUDS: (".las", ".laz"),
    RASTERS: (".tif", ".tiff", ".vrt", ".img", ".asc", ".bil", ".jp2"),
    GEDI: (".h5", ".hdf5", ".he5"),  # or ICESat-2, which only their contents tell
}
_OPTIONS = {
    CLOUDS: ("spacing", "lidar_crs", "z_unit", "terrain", "drop_classes", "min_returns"),
    RASTERS: ("spacing", "lidar_crs", "z_unit"),
    GEDI: ("tolerance",),
    ATL08: ("tolerance",),
}
_REACH = {GEDI: 12.5, ATL08: 50.0}  # metres from a footprint's centre to its far edge
_MARGIN = 2_000.0  # metres around the plots and the area, in which satellites' footprints count
_TRIAL_BINS = np.arange(0.0, 121, 2)
_HEADROOM = 1.5  # times the tallest plot's canopy, since a map will meet taller trees
_WIDTHS, _MOST_BINS = (0.5, 1, 2, 3, 4, 6), 30
_MOST_SPACED = 1_000_000
_CHUNK = 512  # cells a side, as `read_las` cuts a grid for up to _MOST_BINS
_MOST_AHEAD = 2**25  # cells or sites, times bins, in one pass: 512 MiB


@dataclass(frozen=True)
class Lidar:
    """Files of one kind, and the command's options for them."""

    kind: str
    files: list[Path]
    options: dict[str, Any]
    cache: Path | None = None

    @classmethod
    def find(
        cls, paths: Sequence[str], options: Mapping[str, Any], cache: Path | None = None
    ) -> Self:
        files = sorted({file for path in paths for file in _expand(Path(path))})
        kinds = {_kind(file): file for file in files}
        if len(kinds) > 1:
            found = " and ".join(f"{kind} ({file.name})" for kind, file in kinds.items())
            raise ClickException(
                f"--lidar has {found}, whose profiles differ. Choose one kind, with a quoted "
                f'pattern such as "{files[0].parent / "*"}{files[0].suffix}".'
            )
        (kind,) = kinds
        given = {
            name: options[name] for own in _OPTIONS.values() for name in own if options.get(name)
        }
        if foreign := [name for name in given if name not in _OPTIONS[kind]]:
            raise ClickException(f"{flag(foreign[0])} does not apply to {kind}. Leave it out.")
        return cls(kind, files, given, cache)

    @property
    def is_satellite(self) -> bool:
        return self.kind in _REACH

    def crs(self) -> Any:
        """The files' planar CRS, if they have one."""
        try:
            with unheard():
                return None if self.is_satellite else self.read(None, _TRIAL_BINS).rio.crs
        except xlidar.XlidarError:  # Any other fault is met again when they are read.
            return None

    def read(self, at: xr.Dataset | None, bins: Any, **more: Any) -> xr.Dataset:
        """Airborne LiDAR at sites, or lazily on a grid."""
        reader: Any = (
            partial(xlidar.read_las, cache=self.cache) if self.kind == CLOUDS else xlidar.read_chm
        )
        options = {name.removeprefix("lidar_"): each for name, each in self.options.items()}
        options.pop("spacing", None)
        with _rewording("the plots" if at is not None and "space" in at.dims else "the area"):
            return reader(self.files, bins=bins, at=at, **options, **more)

    def read_ahead(
        self, plots: xr.Dataset, others: list[xr.Dataset], bins: Any, radius: float
    ) -> None:
        """Measure clouds in one pass for the reads to come, in all bins that could be chosen."""
        if self.kind != CLOUDS:
            return
        edges = bins or np.unique(np.concatenate([_TRIAL_BINS, *map(_bins_over, _TRIAL_BINS[1:])]))
        with unheard():
            others = (
                [*others, self._lattice(plots.rio.crs)] if "spacing" in self.options else others
            )
            also = [
                at
                for at in others
                if xr.broadcast(at["x"], at["y"])[0].size * len(edges) <= _MOST_AHEAD
            ]
            self.read(plots, edges, radius=radius, also=also, chunks=None if bins else _CHUNK)

    def cube(
        self, plots: xr.Dataset, bins: Any, radius: float, area: Any, rows: np.ndarray | None = None
    ) -> xr.Dataset:
        """The plots with their profiles, and the LiDAR that lies between them.

        Given the `rows` of this date's plots, the places of the others have only a profile.
        """
        if self.is_satellite:
            profiles = self._footprints(plots, bins, area)
        else:
            found = [self.read(plots, bins, radius=radius)]
            if rows is not None:
                places = plots[["x", "y"]].to_dataframe()[["x", "y"]]
                found = [found[0].isel(space=~places.duplicated().to_numpy())]
            elif "spacing" not in self.options:
                return found[0]
            if "spacing" in self.options:
                with unheard():  # Many of these sites fall in the gaps.
                    found.append(self.read(self._lattice(plots.rio.crs), bins, radius=radius))
            profiles = xr.concat([each[["signal"]].dropna("space") for each in found], "space")
        if not (own := plots if rows is None else plots.isel(space=rows)).sizes["space"]:
            return profiles
        tolerance = self.options.get("tolerance", _REACH.get(self.kind, 0))
        with nullcontext() if self.is_satellite else unheard():
            return xlidar.combine(own, profiles, tolerance=tolerance)

    def choose_bins(self, plots: xr.Dataset, radius: float, area: Any) -> list[float]:
        """Round bins that reach well over the canopy, whatever a stray return does."""
        with unheard():
            if self.is_satellite:
                signal = self._footprints(plots, _TRIAL_BINS, area)["signal"]
            else:
                signal = self.read(plots, _TRIAL_BINS, radius=radius)["signal"]
        below = signal.dropna("space").cumsum("height").to_numpy()
        if not below.any():
            raise ClickException(
                f"No plot has LiDAR within {radius:g} m of its centre and {_TRIAL_BINS[-1]:g} m of "
                "the ground. Check --crs, --radius and --z-unit."
            )
        canopy = _TRIAL_BINS[1:][(below >= 0.99 * below[:, -1:]).argmax(axis=1)]
        return _bins_over(np.quantile(canopy, 0.995, method="higher"))

    def _footprints(self, plots: xr.Dataset, bins: Any, area: Any) -> xr.Dataset:
        crs, points = plots.rio.crs, np.column_stack([plots["x"], plots["y"]])
        if area is not None:
            corners = (area.to_crs(crs) if area.crs else area).total_bounds.reshape(2, 2)
            points = np.vstack([points, corners])
        margin = _MARGIN / crs.linear_units_factor[1]
        bounds = (*points.min(axis=0) - margin, *points.max(axis=0) + margin)
        if self.kind == GEDI:
            return xlidar.read_gedi(self.files, bins=bins, crs=crs, area=bounds)
        return xlidar.read_atl08(self.files, bins=bins, crs=crs, area=bounds, include_ground=True)

    def _lattice(self, crs: Any) -> xr.Dataset:
        """Sites over all the files, `--spacing` apart."""
        placed = Lidar(self.kind, self.files, {"lidar_crs": self.crs() or crs} | self.options)
        bounds = placed.read(None, _TRIAL_BINS).rio.transform_bounds(crs)
        cells = xlidar.grid(bounds, resolution=self.options["spacing"], crs=crs)
        if (count := cells.sizes["x"] * cells.sizes["y"]) > _MOST_SPACED:
            raise ClickException(f"--spacing gives {count:,} sites, too many to fit. Widen it.")
        x, y = (("space", each.ravel()) for each in np.meshgrid(cells["x"], cells["y"]))
        return xr.Dataset(coords={"x": x, "y": y}).rio.write_crs(crs)


def _bins_over(canopy: float) -> list[float]:
    top = _HEADROOM * canopy
    width = next(each for each in _WIDTHS if top <= each * _MOST_BINS)
    return (width * np.arange(np.ceil(top / width) + 1)).tolist()


def _expand(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    matches = path.iterdir() if path.is_dir() else glob.glob(str(path), recursive=True)  # noqa: PTH207
    if not (found := [*map(Path, matches)]) and not path.exists():
        raise ClickException(f"--lidar {path} does not exist.")
    suffixes = [suffix for own in _SUFFIXES.values() for suffix in own]
    found = [file for file in found if file.suffix.lower() in suffixes and file.name[0] != "."]
    if not found:
        hint = f' To search subfolders, pass "{path / "**" / "*"}".' if path.is_dir() else ""
        raise ClickException(f"--lidar {path} has no {', '.join(suffixes)} files.{hint}")
    return found


def _kind(file: Path) -> str:
    kind = next((kind for kind, own in _SUFFIXES.items() if file.suffix.lower() in own), None)
    if kind is None:
        raise ClickException(
            f"--lidar {file} is not a point cloud (.las, .laz), a canopy raster (such as .tif) or "
            "a GEDI or ICESat-2 granule (.h5)."
        )
    if kind != GEDI:
        return kind
    import h5py

    try:
        with h5py.File(file) as granule:
            return ATL08 if any(name.startswith("gt") for name in granule) else GEDI
    except OSError as error:
        raise ClickException(f"{file} cannot be read. Download it again. ({error})") from error


@contextmanager
def _rewording(at: str) -> Iterator[None]:
    """To the readers, `crs` is the LiDAR's, and `at` is where they read."""

    def reworded(message: Any) -> str:
        text = str(message).replace("`at` spans", f"{at.capitalize()}:").replace("`at`", at)
        return text.replace("crs=", "lidar_crs=")

    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except xlidar.XlidarError as error:
        raise xlidar.XlidarError(reworded(error)) from error
    for each in caught:
        warnings.warn(reworded(each.message), each.category, stacklevel=1)
