"""Walks the public interface."""

import inspect

import xarray as xr

import xlidar


def members():
    """Every public thing, under the name that users reach it by."""
    owners = {
        "xlidar": xlidar,
        "xlidar.datasets": xlidar.datasets,
        "ds.lidarbhm": xr.Dataset.lidarbhm,
        "ds.lidarbhm.plot": type(xr.Dataset().lidarbhm.plot),
        "Fit": xlidar.Fit,
        "Fit.plot": inspect.signature(xlidar.Fit.plot.fget).return_annotation,
    }
    return {
        f"{prefix}.{name}": getattr(owner, name)
        for prefix, owner in owners.items()
        for name in getattr(owner, "__all__", dir(owner))
        if not name.startswith("_") or name == "__version__"
    }
