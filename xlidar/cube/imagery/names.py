"""Name the bands of imagery, tell their kind from their names, and label their means.

Files spell one band in many ways, such as "B04", "b4" and "SR_B4". These functions find a band's
name in a file's descriptions or in its path, and reduce it to a key by which tiles, dates and fits
are matched. The name also says whether a band is optical, radar, terrain, classes, or a quality
band that marks clouds. Each band is averaged over squares of three sizes around a place, and a
`Label` names one such mean.
"""

import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import NamedTuple, Self

MULTIPLES = (1, 3, 9)  # the sides of the squares, as multiples of the resolution

_NUMBERED = r"(?:s[rt][_-])?b\d{1,2}a?"  # Sentinel-2's and Landsat's
_COLOURS = r"coastal|blue|green|red[_-]?edge[_-]?\d?|red|nir\d*|swir[_-]?\d{0,2}"
_RADAR = r"vv|vh|hh|hv"
_INDICES = r"ndvi|evi|nbr|ndmi|ndwi"
_QUALITY = r"scl|qa[_-]pixel|fmask|qa60"
# What comes with a scene but does not show the ground: previews, angles, the air and other flags.
_ANCILLARY = (
    r"tci(?:_[rgb])?|pvi|aot|wvp|visual|overview|rendered_preview|thumbnail|msk_\w+|qa\d*|qa_\w+|"
    r"sr_qa_\w+|sr_cloud_qa|sr_atmos_opacity|st_(?:qa|atran|cdist|drad|emis|emsd|trad|urad)|"
    r"[sv][az]a"
)
_TERRAIN = r"elevation|elev|altitude|dem|dtm|dsm|slope|aspect"
_LAND_COVER = r"worldcover|land[_ -]?(?:cover|use)|lulc|nlcd|corine"
_CLASSES = rf"{_LAND_COVER}|class|classes|type"
_GENERIC = re.compile(r"(band|layer|lyr|channel)[ _.#-]*\d+", re.IGNORECASE)
_PIXEL_SIZE = re.compile(r"[_.-]?(?<![a-z\d])r?\d{2}m$", re.IGNORECASE)  # as in B04_10m, or R10m
_OLDER_LANDSAT = re.compile(r"L[TE]0[457]_", re.IGNORECASE)
# The bands of Landsat 4, 5 and 7, under the numbers that Landsat 8 gives the same wavelengths.
_AS_LANDSAT_8 = {"B1": "B2", "B2": "B3", "B3": "B4", "B4": "B5", "B5": "B6", "B6": "B10"}
_LABEL = re.compile(r"(.*?)(?:=(-?\d+))?(?: (\d{4}-\d\d-\d\d|date .+?))?(?: x(\d+))?", re.DOTALL)


class Label(NamedTuple):
    """One entry along the bands of a result, such as "B4 2020-06-01 x3" or "worldcover=10"."""

    band: str
    category: int | None = None  # the class whose share it is
    date: str = ""
    multiple: int = 1  # the side of its square: one of `MULTIPLES`

    @classmethod
    def parse(cls, text: str) -> Self:
        """The label that `str` would write as this text."""
        match = _LABEL.fullmatch(text)
        assert match is not None
        band, category, date, multiple = match.groups()
        return cls(
            band, None if category is None else int(category), date or "", int(multiple or 1)
        )

    def __str__(self) -> str:
        category = "" if self.category is None else f"={self.category}"
        date = f" {self.date}" if self.date else ""
        multiple = f" x{self.multiple}" if self.multiple != 1 else ""
        return f"{self.band}{category}{date}{multiple}"

    @property
    def key(self) -> Self:
        """What two labels share if they differ only in spelling."""
        return self._replace(band=band_key(self.band))


def spelling(name: str) -> str:
    """One spelling of a name: "B04", "b4", "B_4" and "Band 4" are all "b4"."""
    text = re.sub(r"^band(?=[ _-]*\d)", "b", name.strip().casefold())
    return re.sub(r"[\s_-]+", "", re.sub(r"(?<![\d.])0+(?=\d)", "", text))


def band_key(name: str) -> str:
    """Return the key by which bands are matched: its `spelling`, with Landsat's "SR_B4" as "b4"."""
    return re.sub(r"^s[rt](?=b\d)", "", spelling(name))


def names_or_numbers(descriptions: Sequence[str | None]) -> list:
    """The names of a file's bands if each has one of its own, or else their numbers from 1."""
    names = [(text or "").strip() for text in descriptions]
    are_distinct = len({*map(spelling, names)}) == len(names)
    if all(names) and are_distinct and not are_only_counted(names):
        return [*names]
    return [*range(1, len(names) + 1)]


def are_only_counted(names: Sequence[str]) -> bool:
    """Whether the names merely number the bands, as "Band 1" or R's "scene_1", "scene_2" do.

    "B1" and "SR_B1" are a sensor's own names, and do not count.
    """
    if all(map(_GENERIC.fullmatch, names)):
        return True
    stem = names[0].removesuffix("1")
    in_order = [f"{stem}{number}" for number in range(1, len(names) + 1)]
    return list(names) == in_order and not re.search(r"(^|[^a-z])b0*$", stem, re.IGNORECASE)


def band_names(descriptions: Sequence[str | None]) -> list[str]:
    """Return a name for each band of a file. A band with no distinct name takes its number."""
    names = [(text or "").strip() for text in descriptions]
    keys = [*map(band_key, names)]
    is_real_name = not _GENERIC.fullmatch(names[0]) and (len(names) == 1 or is_optical(names[0]))
    if all(names) and are_only_counted(names) and not is_real_name:
        names = [""] * len(names)
    return [
        name if name and keys.count(key) == 1 else str(number)
        for number, (name, key) in enumerate(zip(names, keys, strict=True), 1)
    ]


def band_in_path(path: str) -> tuple[str | None, str]:
    """Return the band that a file's name gives, or None, and a key for the file's scene.

    The key is the path with the band left out, which files that were taken together share.
    """
    file = PurePath(path)
    folder = file.parent.parent if _PIXEL_SIZE.fullmatch(file.parent.name) else file.parent
    stem = _PIXEL_SIZE.sub("", file.stem)
    known = f"{_QUALITY}|{_ANCILLARY}|{_NUMBERED}|{_COLOURS}|{_RADAR}|{_INDICES}"
    matches = [*_as_word(known).finditer(stem)]
    if not matches:
        theme = _as_word(f"{_LAND_COVER}|{_TERRAIN}").search(stem)
        return (theme[0].lower() if theme else None), path
    word = matches[-1]
    band = word[0]
    if re.fullmatch(_NUMBERED, band, re.IGNORECASE):
        band = band_key(band).upper()
        if _OLDER_LANDSAT.match(stem):
            band = _AS_LANDSAT_8.get(band, band)
    return band, str(folder / f"{stem[: word.start()]}*{stem[word.end() :]}")


def is_quality(name: str) -> bool:
    """Whether it is a band that says where the clouds are."""
    return bool(re.fullmatch(_QUALITY, _PIXEL_SIZE.sub("", name), re.IGNORECASE))


def is_ancillary(name: str) -> bool:
    """Whether it is a band that is of no use, such as a preview or the sun's angle."""
    return not is_quality(name) and bool(re.fullmatch(_ANCILLARY, name, re.IGNORECASE))


def is_optical(name: str) -> bool:
    """Whether it is named as a band of Sentinel-2 or Landsat is, and is not derived from one."""
    pattern = rf"(?:(?:s2|l\d)[_-])?(?:{_NUMBERED}|{_COLOURS})(?:[_ -](?:\d+m?|median|mean))*"
    return bool(re.fullmatch(pattern, name, re.IGNORECASE))


def is_radar(name: str) -> bool:
    return bool(_as_word(_RADAR).search(name))


def sees_through_clouds(name: str) -> bool:
    """Whether it is radar or terrain."""
    return bool(_as_word(f"{_RADAR}|{_TERRAIN}").search(name))


def names_classes(name: str) -> bool:
    """Whether it is named as a map of classes is."""
    return bool(re.search(f"(?<![a-z])(?:{_CLASSES})(?![a-z])", name, re.IGNORECASE))


def _as_word(pattern: str) -> re.Pattern[str]:
    """Compile a pattern that matches only where no letter or digit adjoins it."""
    return re.compile(rf"(?<![a-z\d])(?:{pattern})(?![a-z\d])", re.IGNORECASE)
