"""Whether chains have converged, and what to do if they have not."""

import importlib
import warnings
from types import ModuleType

import numpy as np
import pandas as pd
import xarray as xr

MOST_R_HAT = 1.03
LEAST_ESS = 100
MOST_DIVERGENT = 0.005  # as a share of the draws


def summary_table(posterior: xr.Dataset, interval: float) -> pd.DataFrame:
    """One row for each element of each parameter."""
    labels, columns = [], []
    for name, variable in posterior.data_vars.items():
        variable = variable.transpose("chain", "draw", ...)
        for index in np.ndindex(variable.shape[2:]):
            ticks = (
                variable[dim].values[i] for dim, i in zip(variable.dims[2:], index, strict=True)
            )
            place = ", ".join(tick if isinstance(tick, str) else f"{tick:g}" for tick in ticks)
            labels.append(f"{name}[{place}]" if index else str(name))
        columns.append(variable.values.reshape(*variable.shape[:2], -1))
    draws = np.concatenate(columns, axis=-1)
    levels = {"median": 0.5, "lower": (1 - interval) / 2, "upper": (1 + interval) / 2}
    table = {name: np.quantile(draws, level, axis=(0, 1)) for name, level in levels.items()}
    table |= {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1))}
    return pd.DataFrame(table | mixing(draws), index=pd.Index(labels, name="parameter"))


def mixing(draws: np.ndarray) -> dict[str, np.ndarray]:
    """R-hat and the effective sizes of (chain, draw, element); NaN if there are too few draws."""
    if len(draws) == 1:  # ArviZ wants two chains, so a lone one is compared with its own halves
        half = draws.shape[1] // 2
        draws = np.stack([draws[0, :half], draws[0, half : 2 * half]])
    if draws.shape[1] < 4:
        return dict.fromkeys(("r_hat", "ess_bulk", "ess_tail"), np.full(draws.shape[2], np.nan))
    arviz, data = import_arviz(), xr.Dataset({"x": (("chain", "draw", "element"), draws)})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of chains that never moved, which `complaints` reports
        return {
            "r_hat": arviz.rhat(data)["x"].values,
            "ess_bulk": arviz.ess(data, method="bulk")["x"].values,
            "ess_tail": arviz.ess(data, method="tail", prob=(0.05, 0.95))["x"].values,
        }


def is_divergent(diverging: np.ndarray) -> bool:
    return bool(diverging.mean() > MOST_DIVERGENT)


def complaints(table: pd.DataFrame, diverging: np.ndarray) -> list[str]:
    """What is wrong with a run, with advice. Nothing if it has converged."""
    if table["r_hat"].isna().any():
        return ["There are too few distinct draws to judge convergence. Raise draws and tune."]
    found = []
    r_hat, ess = table["r_hat"], table[["ess_bulk", "ess_tail"]].min(axis=1)
    if r_hat.max() > MOST_R_HAT:
        found.append(
            f"R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, above {MOST_R_HAT}: the chains "
            "disagree. Raise tune and draws; if it stays high, check any priors that you gave."
        )
    if ess.min() < LEAST_ESS:
        found.append(
            f"The effective sample size is {ess.min():.0f} for {ess.idxmin()}, below {LEAST_ESS}: "
            "intervals are rough. Raise draws."
        )
    if is_divergent(diverging):
        found.append(
            f"{diverging.sum()} of {diverging.size} draws ended in a divergence, so part of the "
            "posterior may be missed. Raise tune, give firmer priors, or simplify the model with "
            "residual_process=False or, in the joint model, fewer height_knots."
        )
    return found


def import_arviz() -> ModuleType:
    """ArviZ is slow to load, and so waits until it is needed.

    This hides ArviZ 0.23's notice about its next version, which xlidar works with too.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, message=r"\s*ArviZ")
        return importlib.import_module("arviz")
