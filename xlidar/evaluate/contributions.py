"""What each height contributes, found by asking any model about altered profiles."""

from dataclasses import replace

import numpy as np

from xlidar.cube.fit_data import FitData
from xlidar.models.contract import count_draws, thin
from xlidar.models.sites import fixed_total, varying_bins
from xlidar.threads import serial_blas

_PROFILES, _DRAWS = 40, 80


def height_effects(fit: FitData) -> np.ndarray:
    """The mean change in the median response when one bin rises by its sd: (draw, height, column).

    Classes have a column for each probability. A profile keeps its date and its other signals. The
    change is NaN in bins that never vary.
    """
    model, sites = fit.model, fit.model.sites[fit.model.sites.has_profile]
    varies = varying_bins(sites.signal)
    steps = np.eye(len(varies))[varies] * np.nanstd(sites.signal[:, varies], axis=0)[:, None]
    some = sites[:: -(-len(sites) // _PROFILES)]
    signal = some.signal + np.vstack([0 * steps[0], steps])[:, None]  # (step, profile, height)
    if total := fixed_total(sites.signal):
        signal[1:] *= (total / (total + steps.sum(axis=1)))[:, None, None]
    # So far from the data that only a place's own profile informs it.
    away = model.sites.xy.max(axis=0) + 100 * (np.ptp(model.sites.xy, axis=0).max() or 1.0)
    places = some[np.tile(np.arange(len(some)), len(signal))]
    places = replace(places, xy=np.tile(away, (len(places), 1)), signal=np.concatenate(signal))

    draws = thin(fit.draws, _DRAWS)
    effects = np.full((count_draws(draws), len(varies), fit.schema.columns), np.nan)
    with serial_blas():
        for draw in range(len(effects)):
            predict = model.predictor({name: each[[draw]] for name, each in draws.items()}, 1)
            found = predict(places)["response"]
            medians = found.present * model.link.inverse(found.mean)
            means = medians.reshape(-1, len(signal), len(some)).mean(axis=2).T
            effects[draw, varies] = means[1:] - means[0]
    return effects
