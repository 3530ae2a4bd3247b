"""What a fit remembers of its cube's labels, and how covariates become a design matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xlidar.cube.banded_covariates import Band
from xlidar.cube.bands import Bands
from xlidar.cube.groups import Grouping
from xlidar.cube.units_in_names import units_in_name
from xlidar.cube.variables import RESOLUTION, SOURCE, TRACK, as_numbers, check_numeric
from xlidar.errors import InputError, warn
from xlidar.models.sites import Layout

_MOST_LEVELS = 50

Category = bool | int | float | str


@dataclass(frozen=True)
class Covariate:
    """A covariate's name and, if it is categorical, its levels. The first is the baseline."""

    name: str
    levels: tuple[str | float, ...] | None = None
    units: str | None = None
    source: str | None = None  # a hash of the raster that it was read from
    band: Band | None = None  # if it is one of a variable that has further dimensions
    resolution: float | None = None  # metres, if it is a band that `with_imagery` made

    @classmethod
    def learn(cls, name: str, variable: xr.Variable, values: np.ndarray) -> Self:
        if not is_categorical(variable):
            check_numeric(variable, name)
            units = str(variable.attrs.get("units", "")) or None
            source = variable.attrs.get(SOURCE)
            resolution = float(variable.attrs.get(RESOLUTION, 0)) or None
            return cls(name, units=units, source=source, resolution=resolution)
        levels = {_level(value) for value in pd.unique(values[~is_missing(values)])}
        if len(levels) > _MOST_LEVELS:
            raise InputError(
                f"The covariate {name} is categorical, with {len(levels)} levels; the limit is "
                f"{_MOST_LEVELS}. If it holds numbers, convert it with .astype(float)."
            )
        return cls(name, tuple(sorted(levels, key=lambda level: (isinstance(level, str), level))))

    @property
    def terms(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]

    def unseen_levels(self, values: np.ndarray) -> list[str | float]:
        """Those among some values, none of them missing, that the fit does not know."""
        found = (_level(value) for value in pd.unique(values))
        return [level for level in found if level not in (self.levels or ())]

    def encode(self, values: np.ndarray, *, takes_unseen: bool = False) -> np.ndarray:
        """The columns for some values: (site, term). They are NaN where one is missing, or is a
        level that the fit does not know, if that is taken."""
        if self.levels is None:
            return as_numbers(values, self.name)[:, None]
        known = ~is_missing(values)
        codes, distinct = pd.factorize(values[known])
        found = [_level(value) for value in distinct]
        if not takes_unseen and (unknown := self.unseen_levels(distinct)):
            raise InputError(
                f"The covariate {self.name} has {unknown[:5]}, but the fit knows only "
                f"{list(self.levels)}. Mask those places, or recode them."
            )
        columns = np.full((len(values), len(self.terms)), np.nan)
        indicators = np.vstack([np.eye(len(self.levels))[:, 1:], np.full(len(self.terms), np.nan)])
        rows = np.array([self.levels.index(each) if each in self.levels else -1 for each in found])
        columns[known] = indicators[rows.astype(int)[codes]]
        return columns


class Outcome(NamedTuple):
    """A response."""

    name: str
    sd: str | None = None  # the variable with its plots' known errors
    categories: tuple[Category, ...] = ()  # sorted, if it is classes

    def indicators(self, values: np.ndarray) -> np.ndarray:
        """Numbers as they are, or a 0 or a 1 for each class; NaN stays: (place, column)."""
        values = values[:, None]
        return (
            (values == np.arange(len(self.categories))) + 0 * values if self.categories else values
        )

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """Numbers as they are, or the classes that they stand for. Missing ones become None."""
        if not self.categories:
            return codes
        labels = np.array([*self.categories, None] if np.isnan(codes).any() else self.categories)
        return labels[np.nan_to_num(codes, nan=-1).astype(int)]


@dataclass(frozen=True)
class Schema:
    """The first response's fields stand by themselves, for all that deals with only one."""

    response: str
    signal: str  # empty if there are no profiles
    response_sd: str | None
    covariates: tuple[Covariate, ...]  # and last any time
    crs: pyproj.CRS | None
    height_order: tuple[int, ...]  # the place in the Dataset of each height, from the lowest up
    units: dict[str, str]  # of those among the responses, the signal, x and height that have any
    categories: tuple[Category, ...] = ()
    further: tuple[Outcome, ...] = ()  # responses
    spectra: tuple[Bands, ...] = ()
    time: str | None = None
    groups: tuple[Grouping, ...] = ()
    plot_area: str | None = None  # the variable with each plot's square metres
    # By response: the relative sd of the error that its plots' Monte Carlo draws have in common.
    shared_errors: dict[str, float] = field(default_factory=dict)
    is_located: bool = True  # if not, the sites' x and y only number them
    fills_gaps: bool = False  # whether places that lack some bands, or a known class, are predicted

    @property
    def terms(self) -> list[str]:
        return ["intercept", *(term for each in self.covariates for term in each.terms)]

    @property
    def outcomes(self) -> list[Outcome]:
        return [Outcome(self.response, self.response_sd, self.categories), *self.further]

    def with_outcomes(self, outcomes: Sequence[Outcome]) -> Self:
        (name, sd, categories), *rest = outcomes
        return replace(
            self, response=name, response_sd=sd, categories=categories, further=tuple(rest)
        )

    @property
    def columns(self) -> int:
        """One for each response that is a number, and one for each class."""
        return sum(len(each.categories) or 1 for each in self.outcomes)

    def units_of(self, response: str) -> str | None:
        """Those that were stated, or else any that the response's name gives."""
        return self.units.get(response) or units_in_name(response)

    def prefix(self, name: str) -> str:
        """What starts a response's scores and the like: its name, if there are several."""
        return f"{name}_" if self.further else ""

    @property
    def layout(self) -> Layout:
        names = tuple(str(each.name) for each in self.outcomes if self.further)
        bands = tuple(len(each.labels) for each in self.spectra)
        classes = tuple(map(str, self.outcomes[-1].categories))
        groups = tuple(name.replace("/", "_") for name in self.groupings)
        return Layout(names, classes, bands, groups, self.is_located, TRACK in groups)

    @property
    def groupings(self) -> list[str]:
        return [each.name for each in self.groups]

    @property
    def bands(self) -> list[Band]:
        """The covariates that are bands of a variable."""
        return [each.band for each in self.covariates if each.band]

    def times(self, design: np.ndarray) -> np.ndarray:
        """Each place's time, which is the design's last term; zero in a fit that has none."""
        return np.zeros(len(design)) if self.time is None else design[:, -1]

    def split_spectra(self, spectra: np.ndarray) -> list[np.ndarray]:
        return np.hsplit(spectra, np.cumsum(self.layout.bands, dtype=int))[:-1]


def is_categorical(variable: xr.Variable) -> bool:
    """Text, pandas categoricals and variables with CF's `flag_values` are."""
    return variable.dtype.kind in "OSUT" or "flag_values" in variable.attrs


def is_missing(values: np.ndarray) -> np.ndarray:
    missing = pd.isna(values)
    if values.dtype.kind in "OUT":
        missing[~missing] = values[~missing] == ""
    return missing


def _level(value: object) -> str | float:
    """One spelling for a level, whatever the type of the array that it came in."""
    if isinstance(value, int | float | np.number | np.bool_):
        number = float(value)
        return int(number) if number.is_integer() else number
    return value.decode() if isinstance(value, bytes) else str(value)


def design_matrix(
    covariates: Sequence[Covariate], values: Sequence[np.ndarray], count: int
) -> np.ndarray:
    """The intercept, then each covariate's columns: (site, term)."""
    columns = [each.encode(some) for each, some in zip(covariates, values, strict=True)]
    return np.hstack([np.ones((count, 1)), *columns])


def check_identified(design: np.ndarray, terms: Sequence[str], **subsets: np.ndarray) -> None:
    """Refuse collinear terms, and warn of those that are collinear at a subset of the sites."""
    if problem := _collinearity(design, terms):
        raise InputError(f"The covariates are collinear: {problem}. Leave it out.")
    for name, rows in subsets.items():
        if problem := _collinearity(design[rows], terms):
            warn(
                f"At the {name}, the covariates are collinear: {problem}. "
                "Its effect there comes from the prior alone."
            )


def _collinearity(design: np.ndarray, terms: Sequence[str]) -> str | None:
    """The first term that the earlier ones account for, by a QR decomposition of them all."""
    centred = (design - design.mean(axis=0))[:, 1:]
    sizes = np.linalg.norm(centred, axis=0)
    is_constant = sizes <= 1e-12 * np.linalg.norm(design[:, 1:], axis=0)
    triangle = np.asarray(np.linalg.qr(centred / np.where(is_constant, np.inf, sizes), mode="r"))
    for index, term in enumerate(terms[1:]):
        if is_constant[index]:
            return f"{term} is constant, like the intercept"
        if index >= len(triangle) or abs(triangle[index, index]) < 1e-5:
            weights = np.linalg.lstsq(triangle[:, :index], triangle[:, index])[0]
            others = [terms[1 + int(place)] for place in np.flatnonzero(np.abs(weights) > 1e-4)]
            return f"{term} is a linear function of {', '.join(others[:10])}"
    return None
