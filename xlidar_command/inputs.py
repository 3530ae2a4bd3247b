"""Reading the plots and the polygons, and finding the planar CRS to work in."""

import warnings
from collections.abc import Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from click import ClickException

import xlidar
from xlidar_command.lidar_files import Lidar
from xlidar_command.messages import flag, unheard
from xlidar_command.spelling import as_year, by_response, responses

TABLE_OPTIONS = (
    "x",
    "y",
    "crs",
    "missing",
    "decimal",
    "encoding",
    "layer",
    "skip_unlocated",
    "text",
)
_YEARS = 1800, 2200
_MOST_CLASSES = 20


def read_area(options: Mapping[str, Any]) -> gpd.GeoDataFrame:
    path, layer, label = options["area"], options["area_layer"], options.get("id")
    try:
        if path.lower().endswith("parquet"):
            area = gpd.read_parquet(path)
        else:
            layers = gpd.list_layers(path).dropna()["name"].tolist()
            if layer not in layers and (layer or len(layers) != 1):
                advice = f"Choose one of {layers} with --area-layer" if layers else "It has none"
                raise ClickException(f"--area needs one layer of polygons in {path}. {advice}.")
            area = gpd.read_file(path, layer=layer or layers[0])
    except (RuntimeError, ValueError) as error:
        raise ClickException(f"--area {path} cannot be read as polygons: {error}") from error
    if label is None:
        return area
    _require_column("id", label, [name for name in area if name != area.geometry.name], path)
    if (unfit := area[label].isna() | area[label].duplicated()).any():
        raise ClickException(
            f"--id {label} must give each polygon a name of its own, but row {unfit.argmax() + 1} "
            f"has {area[label][unfit].tolist()[0]!r}. Dissolve or rename them, or leave --id out."
        )
    return area


def read_table(path: str, options: Mapping[str, Any]) -> xr.Dataset:
    """Plots, with every column that the options name."""
    plots = _read(path, options)
    named = [("response", name) for name in responses(options)]
    named += [("response_sd", name) for name in by_response(options, "response_sd").values()]
    named += [(key, options[key]) for key in ("clusters", "time") if options.get(key)]
    for option, name in named:
        _require_column(option, name, list(plots.data_vars), path)
    for name, units in by_response(options, "units").items():
        plots[name].attrs["units"] = units
    if time := options.get("time"):
        plots[time] = "space", _years(plots[time].to_series(), path)
    return plots


def _read(path: str, options: Mapping[str, Any]) -> xr.Dataset:
    return xlidar.read_plots(path, **{key: options[key] for key in TABLE_OPTIONS if key in options})


def _years(column: pd.Series, path: str) -> np.ndarray:
    years = column
    if column.dtype.kind not in "fiu":
        dates = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
        years = dates.dt.strftime("%Y-%m-%d").map(as_year, na_action="ignore").astype(float)
    if (unfit := ~years.between(*_YEARS)).any():
        raise ClickException(
            f"--time {column.name} needs a year or a date, such as 2021 or 2021-07-15, for each "
            f"plot, but plot {unfit.argmax() + 1} of {path} has {column[unfit].tolist()[0]!r}."
        )
    return years.to_numpy(float)


def with_classes(plots: xr.Dataset, options: Mapping[str, Any]) -> xr.Dataset:
    """Check the responses of classes, and keep true and false from becoming numbers beside gaps."""
    classed = []
    for name in responses(options):
        values = plots[name].to_series()
        if options["model"] == "factors" and values.dropna().isin([0, 1]).all():
            with unheard():
                words = _read(options["plots"], {**options, "text": name})[name].to_series()
            flags = words.astype(str).str.lower().map({"true": True, "false": False})
            if flags.notna().any():
                plots = plots.assign({name: ("space", flags.to_numpy(object))})
        if plots[name].dtype.kind == "O":
            classed.append(name)
            if name in by_response(options, "response_sd"):
                raise ClickException(f"{name} is classes, which take no --response-sd.")
            if not 1 < (count := values.nunique()) <= _MOST_CLASSES:
                raise ClickException(
                    f"--response {name} is not numbers, so it needs 2 to {_MOST_CLASSES} classes. "
                    f"It has {count}: {str(values.dropna().unique().tolist()[:4])[1:-1]}"
                    f"{' and more' * (count > 4)}."
                )
    if len(classed) > 1:
        raise ClickException(f"{' and '.join(classed)} are classes. A fit takes one such response.")
    if classed and options["model"] != "factors":
        raise ClickException(f"--response {classed[0]} is classes, which need --model factors.")
    return plots


def on_a_plane(plots: xr.Dataset, lidar: Lidar, area: Any) -> xr.Dataset:
    """The plots in their own planar CRS, or else in the LiDAR's or their UTM zone."""
    if plots.rio.crs is None:
        owner, crs = "the LiDAR's", lidar.crs()
        if crs is None and area is not None and area.crs and area.crs.is_projected:
            owner, crs = "the area's", area.crs.to_epsg() or area.crs
        if crs is None:
            raise ClickException("The plots have no CRS. Give it, as in --crs EPSG:32619.")
        plots = plots.rio.write_crs(crs)
        message = f"The plots have no CRS, so {owner} was taken: {plots.rio.crs}. Pass --crs."
        warnings.warn(message, xlidar.XlidarWarning, stacklevel=1)
    if not plots.rio.crs.is_geographic:
        return plots
    points = gpd.GeoSeries.from_xy(plots["x"], plots["y"], crs=plots.rio.crs)
    if (crs := lidar.crs()) is None and not lidar.is_satellite:
        lidar.read(plots, [0, 1, 2])  # which refuses files whose place is unknown
    return plots.lidarbhm.to_crs(crs or points.estimate_utm_crs())


def _require_column(option: str, name: str, columns: list[Any], path: str) -> None:
    if name not in columns:
        listed = ", ".join(map(str, columns)) or "no others"
        raise ClickException(f"{path} has no column {name!r} for {flag(option)}. It has {listed}.")
