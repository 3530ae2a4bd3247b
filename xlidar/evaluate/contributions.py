"""How much each height of the canopy contributes to the response, such as biomass.

A profile is the LiDAR energy returned from each bin of height. Some of the fitted profiles are
raised in one bin at a time, and the model predicts from them. Since only predictions are used, this
works for any model. The result is shown as a figure of the fit.
"""

import math
from dataclasses import replace

import numpy as np

from xlidar.cube.fit_data import FitData
from xlidar.models.contract import count_draws, thin
from xlidar.models.sites import fixed_total, varying_bins
from xlidar.threads import serial_blas

_PROFILES = 40  # at most, over which the change is averaged
_DRAWS = 80  # of the posterior


def height_effects(fit: FitData) -> np.ndarray:
    """Return the mean change in the median response when one bin rises by its sd.

    The result is (draw, height, column), where a response of classes has a column for each class's
    probability. It is NaN in bins that never vary. If all profiles have the same total, a raised
    one is scaled back to it. A profile keeps its date and its other signals.
    """
    model = fit.model
    sites = fit.model.sites[fit.model.sites.has_profile]
    varies = varying_bins(sites.signal)
    steps = np.eye(len(varies))[varies] * np.nanstd(sites.signal[:, varies], axis=0)[:, None]
    sample = sites[:: math.ceil(len(sites) / _PROFILES)]
    # The first step is zero, and gives the baseline.
    signal = sample.signal + np.vstack([0 * steps[0], steps])[:, None]  # (step, profile, height)
    if total := fixed_total(sites.signal):
        signal[1:] *= (total / (total + steps.sum(axis=1)))[:, None, None]
    # Predict so far from the data that only a place's own profile informs it.
    far_away = model.sites.xy.max(axis=0) + 100 * (np.ptp(model.sites.xy, axis=0).max() or 1.0)
    places = sample[np.tile(np.arange(len(sample)), len(signal))]
    places = replace(places, xy=np.tile(far_away, (len(places), 1)), signal=np.concatenate(signal))

    draws = thin(fit.draws, _DRAWS)
    effects = np.full((count_draws(draws), len(varies), fit.schema.columns), np.nan)
    with serial_blas():
        for draw in range(len(effects)):
            predict = model.predictor({name: values[[draw]] for name, values in draws.items()}, 1)
            predictive = predict(places)["response"]
            # `present` is the chance that the response is not exactly zero.
            medians = predictive.present * model.link.inverse(predictive.mean)
            means = medians.reshape(-1, len(signal), len(sample)).mean(axis=2).T
            effects[draw, varies] = means[1:] - means[0]
    return effects
