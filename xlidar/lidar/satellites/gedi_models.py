"""The regressions that give GEDI Level 4A its biomass, and the errors that they leave in each shot.

NASA has a model for each stratum, which is a type of vegetation in a region of the world. With x =
[1, predictors], it gives t = x @ par, and the biomass `agbd` is C t². The predictors (`xvar` in a
granule) come from the shot's relative heights, and C corrects the bias of squaring. The error of
`par` is common to all the shots of that model, so no number of them averages it away.

`read_gedi` passes each laser beam of a granule to `ModelErrors`. Two things come out for each shot:
its standard error, and its slopes. A slope is the relative change of its biomass with one
independent, standard normal error of `par`. Totals over areas later add that shared error. A
granule from which it cannot be worked out is refused by `doubt`, unless the user's option `accept`
overrules that.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xlidar.doubts import doubt
from xlidar.errors import InputError, warn
from xlidar.io.granules import Beam, as_text, blocks_of

_TABLE = "ANCILLARY/model_data"
# The columns that the granule's table of models must have.
_FIELDS = {"predict_stratum", "y_transform", "par", "vcov", "npar", "bias_correction_value"}
_MAX_TABLE_BYTES = 2**24  # the mission's has 35 rows
_KNOWN_TRANSFORMS = {"x_transform": ("sqrt", "log", "none"), "y_transform": ("sqrt",)}
_CORRECTIONS = 0.5, 2.0  # between which C lies; the mission's are from 0.9 to 1.13
_MOST_UNEXPLAINED = 0.1  # share of a beam's shots whose biomass may differ from their model's
_ROUNDING = 1e-6  # how far below zero an eigenvalue may lie, as a share of the largest
# In July 2026 the mission revised version 3's model of these strata, to one with this intercept.
_REVISED_STRATA, _REVISED_INTERCEPT = ("EBT_SA", "DBT_SA"), -133.8844


@dataclass(frozen=True)
class BiomassModel:
    """One of the mission's regressions. Several strata may share it."""

    par: np.ndarray  # (parameter,): the coefficients, the intercept first
    root: np.ndarray  # (parameter, parameter): the symmetric square root of the covariance of `par`
    correction: float  # C, for the bias of squaring
    residual_sd: float  # of t
    name: str  # a digest of `par` and its covariance, which alone tell models apart

    @property
    def labels(self) -> list[str]:
        """The names of the model's independent errors, which are the same in any granule."""
        return [f"{self.name}_{index}" for index in range(self.par.size)]


class ModelErrors:
    """Takes the shots of one beam at a time, and keeps their slopes on the shared errors."""

    def __init__(self) -> None:
        self._count = 0  # of the shots so far. A shot's key is its number in this count.
        # For shots of one stratum and beam: their model, their keys, and slopes (shot, parameter).
        self._blocks: list[tuple[BiomassModel, np.ndarray, np.ndarray]] = []
        self._used: dict[tuple[str, str], tuple[BiomassModel, Path]] = {}  # by stratum and name

    def add(self, beam: Beam, keep: np.ndarray, agbd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Work out the errors of the shots that `keep` marks, and store their slopes.

        Returns two arrays over the whole beam: each kept shot's standard error in Mg/ha, and each
        shot's key for `slopes`. With s the standard error of t, the variance of C t² is C² (4 t² s²
        + 2 s⁴).
        """
        keys = self._count + np.arange(beam.size)
        self._count += beam.size
        t_se = beam.numbers("agbd_t_se", default=np.nan)
        correction = _implied_correction(agbd, beam.numbers("agbd_t", default=np.nan))
        unexplained = 0
        for stratum, model, rows, x in _shots_by_model(beam, keep):
            self._used.setdefault((stratum, model.name), (model, beam.path))
            t = x @ model.par
            predicted = model.correction * t**2
            is_floored = (t < 0) & (agbd[rows] == 0)
            agrees = np.isclose(predicted, agbd[rows], rtol=0.01, atol=0.1) | is_floored
            unexplained += int((~agrees).sum())
            spread = x @ model.root  # (shot, parameter): the change of t with each error
            correction[rows] = model.correction
            from_model = np.sqrt(model.residual_sd**2 + (spread**2).sum(axis=1))
            t_se[rows] = np.where(np.isnan(t_se[rows]), from_model, t_se[rows])
            # C t² changes by 2 C t, which is a share 2 / t of itself.
            stated_t = np.copysign(np.sqrt(agbd[rows] / model.correction), t)
            relative_slope = np.divide(2, stated_t, out=np.zeros_like(t), where=stated_t != 0)
            self._blocks.append((model, keys[rows], relative_slope[:, None] * spread))
        if unexplained > _MOST_UNEXPLAINED * keep.sum():
            _doubt_models(
                f"In {beam.path}, the models and xvar do not give the agbd of {unexplained:,} of "
                f"{keep.sum():,} shots of {beam.name}"
            )
        scatter = correction * t_se**2
        variance = 4 * agbd * scatter + 2 * scatter**2  # C² (4 t² s² + 2 s⁴)
        return np.sqrt(np.where(keep, variance, np.nan)), keys

    def report_revisions(self, version: int | None) -> None:
        """Warn of a stratum with two models, and of a model that the mission has since replaced."""
        first_files: dict[str, Path] = {}
        for (stratum, _), (model, path) in self._used.items():
            if (first := first_files.setdefault(stratum, path)) != path:
                warn(
                    f"{first} and {path} have different models for the stratum {stratum}, so one "
                    "forest has two biomasses, which would pass for change. Download both again."
                )
            is_revised = abs(model.par[0] - _REVISED_INTERCEPT) < 1e-3
            if version == 3 and stratum in _REVISED_STRATA and not is_revised:
                warn(
                    f"{path} does not have the mission's revised model for {stratum}, South "
                    "America's broadleaf forest. That of July 2026 gave a tenth less biomass in "
                    "the mission's example. Look for a newer production of the granule."
                )

    def slopes(self, keys: np.ndarray) -> xr.DataArray | None:
        """Gather the slopes (space, model_parameter) of the shots with these increasing `keys`.

        A shot's slopes on the errors of other models are zero. Returns None if no shot has a model.
        """
        blocks = []
        for model, block_keys, slopes in self._blocks:
            rows = np.searchsorted(keys, block_keys).clip(max=keys.size - 1)
            is_kept = keys[rows] == block_keys
            if is_kept.any():
                blocks.append((model, rows[is_kept], slopes[is_kept]))
        if not blocks:
            return None
        labels = sorted({label for model, _, _ in blocks for label in model.labels})
        table = np.zeros((keys.size, len(labels)))
        for model, rows, slopes in blocks:
            table[np.ix_(rows, np.searchsorted(labels, model.labels))] = slopes
        long_name = "relative change of agbd with each independent standard error of NASA's models"
        return xr.DataArray(
            table,
            coords={"model_parameter": np.array(labels, dtype=object)},
            dims=("space", "model_parameter"),
            attrs={"long_name": long_name, "units": "1"},
        )


def _implied_correction(agbd: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Infer C as agbd / t², for a subset without the models. It is NaN if implausible."""
    ratio = np.divide(agbd, t**2, out=np.full(agbd.size, np.nan), where=t != 0)
    return np.where((ratio > _CORRECTIONS[0]) & (ratio < _CORRECTIONS[1]), ratio, np.nan)


def _shots_by_model(
    beam: Beam, keep: np.ndarray
) -> Iterator[tuple[str, BiomassModel, np.ndarray, np.ndarray]]:
    """Yield each stratum of the kept shots, its model, its shots' rows and x (shot, parameter)."""
    table = _read_table(beam)
    missing = [name for name in ("xvar", "predict_stratum") if name not in beam]
    missing += [_TABLE] if table is None else []
    if table is None or missing:
        _doubt_models(f"{beam.path} lacks {' and '.join(missing)}")
        return
    rows = np.flatnonzero(keep)
    strata = beam.labels("predict_stratum", rows)
    predictors = np.concatenate([beam.table("xvar", block) for block in blocks_of(keep)])
    design = np.column_stack([np.ones(rows.size), predictors])
    for stratum in np.unique(strata):
        if stratum not in table:
            _doubt_models(f"{beam.path} has shots of stratum {stratum!r}, which {_TABLE} lacks")
            continue
        model = _read_model(table[stratum], f"{beam.path}: the model of {stratum}")
        if model.par.size > design.shape[1]:
            raise beam.error("xvar", f"has too few columns for the model of {stratum}")
        x = design[:, : model.par.size]
        in_stratum = strata == stratum
        is_known = np.isfinite(x).all(axis=1)
        if count := (in_stratum & ~is_known).sum():
            _doubt_models(f"{beam.path} has fill values in xvar at {count:,} shots of {beam.name}")
        yield stratum, model, rows[in_stratum & is_known], x[in_stratum & is_known]


def _doubt_models(finding: str) -> None:
    doubt(
        "no-model-error",
        f"{finding}, so the error of NASA's biomass model cannot be worked out. The shots share "
        "that error, and without it the intervals of totals are too narrow. Use a whole granule, "
        f"or a subset that keeps xvar, predict_stratum and {_TABLE}.",
    )


def _read_table(beam: Beam) -> dict[str, Any] | None:
    """The rows of the granule's table of models, by stratum; None if it has no usable one."""
    data = beam.group.file.get(_TABLE)
    if getattr(data, "ndim", None) != 1 or not _FIELDS.issubset(data.dtype.names or ()):
        return None
    _check_table_is_safe(data, beam.group.file, beam.path)
    return {as_text(row["predict_stratum"]): row for row in data[()]}


def _check_table_is_safe(data: Any, granule: Any, path: Path) -> None:
    """Refuse a table of models that points into another file, or is too large to read."""
    if data.external or data.is_virtual or data.file != granule:
        raise InputError(f"{path}: {_TABLE} points into another file, which no granule does.")
    rows = max((len(data), *(data.chunks or ())))
    if rows * data.dtype.itemsize > _MAX_TABLE_BYTES:
        raise InputError(f"{path}: {_TABLE} is past the limit of {_MAX_TABLE_BYTES >> 20} MiB.")


def _read_model(row: Any, subject: str) -> BiomassModel:
    """Make a model from one row of the table. `subject` names that row in any error."""
    for field, known in _KNOWN_TRANSFORMS.items():
        if field in row.dtype.names and as_text(row[field]).lower() not in known:
            raise InputError(
                f"{subject} has the {field} {as_text(row[field])!r}, and xlidar knows only "
                f"{' and '.join(known)}. It cannot work out the errors of these shots: use "
                "granules of version 2."
            )
    count = int(row["npar"])
    damaged = InputError(f"{subject} has impossible parameters. Download the granule again.")
    if row["par"].ndim != 1 or row["vcov"].shape != 2 * row["par"].shape:
        raise damaged
    par = row["par"][:count].astype(float)
    vcov = row["vcov"][:count, :count].astype(float)
    correction = float(row["bias_correction_value"])
    is_finite = np.isfinite(par).all() and np.isfinite(vcov).all()
    if not (is_finite and 0 < count == par.size and 0 < correction < np.inf):
        raise damaged
    variances, axes = np.linalg.eigh(vcov)
    if variances[0] < -_ROUNDING * variances[-1] or variances[-1] < 0:
        raise damaged
    root = axes * np.sqrt(variances.clip(min=0)) @ axes.T
    residual_sd = float(row["rse"]) if "rse" in row.dtype.names else np.nan
    # In single precision, so that a copy which was saved that way has the same name.
    content = np.append(par, vcov).astype("<f4").tobytes()
    return BiomassModel(par, root, correction, residual_sd, hashlib.sha256(content).hexdigest()[:8])
