"""What a fit remembers of its data's names and units, and how covariates become a design matrix.

A model sees only arrays. The `Schema` keeps the labels of the fitted Dataset (the cube), so that a
Dataset to predict at can be read in the same way, and results can be labelled. A term is one column
of the design matrix. A site is one row of it: a point with a field plot, a LiDAR profile or both.

Saved fits store these classes' fields by name, so the names must not change.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xlidar.cube.banded_covariates import Band
from xlidar.cube.further_signals import FurtherSignal
from xlidar.cube.groups import Grouping
from xlidar.cube.units_in_names import units_in_name
from xlidar.cube.variables import RESOLUTION, SOURCE, TRACK, as_numbers, check_numeric
from xlidar.errors import InputError, warn
from xlidar.models.sites import Layout

_MOST_LEVELS = 50  # of a categorical covariate

Category = bool | int | float | str  # the label of one class of a response


@dataclass(frozen=True)
class Covariate:
    """A covariate's name and, if it is categorical, its levels. The first is the baseline."""

    name: str
    levels: tuple[str | float, ...] | None = None
    units: str | None = None
    source: str | None = None  # a hash of the raster that it was read from
    band: Band | None = None  # if it is one slice of a variable that has further dimensions
    resolution: float | None = None  # metres, if it is a band that `with_imagery` made

    @classmethod
    def learn(cls, name: str, variable: xr.Variable, values: np.ndarray) -> Self:
        """Describe a covariate, from its variable and its `values` at the fitted sites."""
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
        """The names of its columns: its own, or one for each level but the baseline."""
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]

    def unseen_levels(self, values: np.ndarray) -> list[str | float]:
        """Return the levels among `values` that the fit does not know.

        None of them may be missing.
        """
        levels = (_level(value) for value in pd.unique(values))
        return [level for level in levels if level not in (self.levels or ())]

    def encode(self, values: np.ndarray, *, takes_unseen: bool = False) -> np.ndarray:
        """Return the design matrix's columns for some values: (site, term).

        They are NaN where a value is missing. A level that the fit does not know is refused or,
        with `takes_unseen`, is NaN too.
        """
        if self.levels is None:
            return as_numbers(values, self.name)[:, None]
        known = ~is_missing(values)
        codes, distinct = pd.factorize(values[known])
        levels = [_level(value) for value in distinct]
        if not takes_unseen and (unknown := self.unseen_levels(distinct)):
            raise InputError(
                f"The covariate {self.name} has {unknown[:5]}, but the fit knows only "
                f"{list(self.levels)}. Mask those places, or recode them."
            )
        columns = np.full((len(values), len(self.terms)), np.nan)
        indicators = np.vstack([np.eye(len(self.levels))[:, 1:], np.full(len(self.terms), np.nan)])
        rows = np.array([self.levels.index(each) if each in self.levels else -1 for each in levels])
        columns[known] = indicators[rows.astype(int)[codes]]
        return columns


class ResponseVariable(NamedTuple):
    """One response, which is a variable to be predicted: numbers, or classes."""

    name: str
    sd: str | None = None  # the name of the variable with its plots' known errors
    categories: tuple[Category, ...] = ()  # sorted, if it is classes

    def indicators(self, values: np.ndarray) -> np.ndarray:
        """Return (place, column): numbers as one column, or a 0-or-1 column for each class.

        NaN stays NaN.
        """
        values = values[:, None]
        if not self.categories:
            return values
        return (values == np.arange(len(self.categories))) + 0 * values  # 0 * NaN keeps a gap

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """Return numbers as they are, or the class for each index, with None where it is NaN."""
        if not self.categories:
            return codes
        labels = np.array([*self.categories, None] if np.isnan(codes).any() else self.categories)
        return labels[np.nan_to_num(codes, nan=-1).astype(int)]


@dataclass(frozen=True)
class Schema:
    """The names, units and CRS of a fitted cube.

    `response`, `response_sd` and `categories` describe the first response, since most code deals
    with only one. `responses` lists them all.
    """

    response: str
    signal: str  # the name of the LiDAR profiles; empty if there are none
    response_sd: str | None
    covariates: tuple[Covariate, ...]  # with any time last
    crs: pyproj.CRS | None
    height_order: tuple[int, ...]  # each height's index in the Dataset, from the lowest up
    units: dict[str, str]  # by name, for the responses, signal, x and height, if stated
    categories: tuple[Category, ...] = ()
    further: tuple[ResponseVariable, ...] = ()  # the responses after the first
    spectra: tuple[FurtherSignal, ...] = ()  # signals other than the profiles, such as a spectrum
    time: str | None = None  # the variable with each site's date
    groups: tuple[Grouping, ...] = ()  # variables of labels, such as stands
    plot_area: str | None = None  # the variable with each plot's square metres
    # By response: the relative sd of the error that its plots' Monte Carlo draws have in common.
    shared_errors: dict[str, float] = field(default_factory=dict)
    is_located: bool = True  # if not, the sites' x and y only number them
    # Whether a place is still predicted if it lacks some bands or has an unseen class.
    fills_gaps: bool = False

    @property
    def terms(self) -> list[str]:
        return ["intercept", *(term for each in self.covariates for term in each.terms)]

    @property
    def responses(self) -> list[ResponseVariable]:
        return [ResponseVariable(self.response, self.response_sd, self.categories), *self.further]

    def with_responses(self, responses: Sequence[ResponseVariable]) -> Self:
        """Return the same schema for other responses."""
        (name, sd, categories), *rest = responses
        return replace(
            self, response=name, response_sd=sd, categories=categories, further=tuple(rest)
        )

    @property
    def columns(self) -> int:
        """The count of predicted columns: one for each numeric response, and one for each class."""
        return sum(len(each.categories) or 1 for each in self.responses)

    def units_of(self, response: str) -> str | None:
        """Return a response's stated units, or else any that its name gives."""
        return self.units.get(response) or units_in_name(response)

    def prefix(self, name: str) -> str:
        """Return the prefix of a response's scores and the like: its name, if there are several."""
        return f"{name}_" if self.further else ""

    @property
    def layout(self) -> Layout:
        """What a model must know of the labels: its responses, classes, bands and groupings."""
        names = tuple(str(each.name) for each in self.responses if self.further)
        bands = tuple(len(each.labels) for each in self.spectra)
        classes = tuple(map(str, self.responses[-1].categories))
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
        """Split the further signals, held side by side as (site, band), into an array for each."""
        return np.hsplit(spectra, np.cumsum(self.layout.bands, dtype=int))[:-1]


def is_categorical(variable: xr.Variable) -> bool:
    """Whether it is text, a pandas categorical, or has the CF conventions' `flag_values`."""
    return variable.dtype.kind in "OSUT" or "flag_values" in variable.attrs


def is_missing(values: np.ndarray) -> np.ndarray:
    """Return which values are NaN, None or empty text."""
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
    columns = [
        covariate.encode(column) for covariate, column in zip(covariates, values, strict=True)
    ]
    return np.hstack([np.ones((count, 1)), *columns])


def check_identified(design: np.ndarray, terms: Sequence[str], **subsets: np.ndarray) -> None:
    """Refuse collinear terms, and warn of those that are collinear at a subset of the sites.

    Each keyword names a subset, such as the plots, and selects its rows of `design`.
    """
    if problem := _collinearity(design, terms):
        raise InputError(f"The covariates are collinear: {problem}. Leave it out.")
    for name, rows in subsets.items():
        if problem := _collinearity(design[rows], terms):
            warn(
                f"At the {name}, the covariates are collinear: {problem}. "
                "Its effect there comes from the prior alone."
            )


def _collinearity(design: np.ndarray, terms: Sequence[str]) -> str | None:
    """Describe the first term that is a linear function of earlier ones, or return None.

    Such a term has a zero on the diagonal of R, in the QR decomposition of the standardised design.
    """
    centred = (design - design.mean(axis=0))[:, 1:]
    norms = np.linalg.norm(centred, axis=0)
    is_constant = norms <= 1e-12 * np.linalg.norm(design[:, 1:], axis=0)
    triangle = np.asarray(np.linalg.qr(centred / np.where(is_constant, np.inf, norms), mode="r"))
    for index, term in enumerate(terms[1:]):
        if is_constant[index]:
            return f"{term} is constant, like the intercept"
        if index >= len(triangle) or abs(triangle[index, index]) < 1e-5:
            weights = np.linalg.lstsq(triangle[:, :index], triangle[:, index])[0]
            others = [terms[1 + int(column)] for column in np.flatnonzero(np.abs(weights) > 1e-4)]
            return f"{term} is a linear function of {', '.join(others[:10])}"
    return None
