"""Names for a Dataset's variables in a Zarr store, where each is the name of a folder.

A variable may be called `AGB (Mg/ha)`, which no folder can. The store then records each changed
name, so that a report, a figure or a GeoTIFF made from it has the user's own again.
"""

import json
import re
import unicodedata

import xarray as xr

OWN_NAMES = "xlidar_names"  # an attribute: JSON that maps each changed name to the user's own
# What Windows forbids in a name or drops from its end, and how Zarr's own keys start.
_FORBIDDEN = re.compile(r'[<>:"/\\|?*\x00-\x1f]|[. ]$|^\.|^(?=__)_+')
# Windows' names of devices, and the name of Zarr's metadata.
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\.|$)|zarr\.json$", re.IGNORECASE)
_LONGEST = 200  # bytes; most file systems allow 255


def with_stored_names(ds: xr.Dataset) -> xr.Dataset:
    """Rename variables and dimensions so that any file system allows them and tells them apart."""
    ds = with_own_names(ds)
    stored: dict[str, str] = {}
    taken: set[str] = set()
    names = [name for name in dict.fromkeys([*ds.variables, *ds.dims]) if isinstance(name, str)]
    # If two names clash, one that needs no change has priority, and then a coordinate's.
    for name in sorted(names, key=lambda name: (_allowed(name) != name, name not in ds.coords)):
        free = _allowed(name)
        while _as_compared(free) in taken:
            free += "_"
        taken.add(_as_compared(free))
        if free != name:
            stored[name] = free
    if not stored:
        return ds
    ds = ds.copy()
    for name in stored:
        if name in ds.variables:
            ds.variables[name].attrs.setdefault("long_name", name)
    originals = {free: name for name, free in stored.items()}
    return ds.rename(stored).assign_attrs({OWN_NAMES: json.dumps(originals)})


def with_own_names(ds: xr.Dataset) -> xr.Dataset:
    """Undo `with_stored_names`: give the user's own names back to whatever is still there."""
    if OWN_NAMES not in ds.attrs:
        return ds
    originals = json.loads(ds.attrs[OWN_NAMES])
    ds = ds.rename(
        {name: originals[name] for name in originals if name in ds.variables or name in ds.dims}
    )
    ds.attrs = {key: value for key, value in ds.attrs.items() if key != OWN_NAMES}
    return ds


def _allowed(name: str) -> str:
    """The nearest name that a folder can have on any platform."""
    if len(encoded := name.encode()) > _LONGEST:  # Keep the end, such as "_mean".
        name = (encoded[: _LONGEST - 30] + b"~" + encoded[-29:]).decode(errors="ignore")
    name = _FORBIDDEN.sub("_", name) or "_"
    return f"_{name}" if _RESERVED.match(name) else name


def _as_compared(name: str) -> str:
    """A name as file systems compare it: without letter case, or how an accent is encoded."""
    return unicodedata.normalize("NFC", name).casefold()
