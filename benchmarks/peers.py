"""What foresters would run instead: regressions on a profile, and kriging away from LiDAR."""

from itertools import combinations

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold, cross_val_predict


def metrics(ds):
    """Nine percentiles of the canopy above 2 m, three covers, and four moments."""
    shares, centres = ds["signal"].values, ds["height"].values
    half = (centres[1] - centres[0]) / 2
    edges = np.append(centres - half, centres[-1] + half)
    above = [shares * np.clip((edges[1:] - height) / (2 * half), 0, 1) for height in (2, 5, 10)]
    canopy = above[0] / np.maximum(above[0].sum(axis=1, keepdims=True), 1e-12)
    levels = [0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.95, 0.99]
    curves = np.pad(canopy.cumsum(axis=1), ((0, 0), (1, 0))) + 1e-12 * np.arange(len(edges))
    percentiles = np.array([np.interp(levels, curve, edges) for curve in curves])
    mean = canopy @ centres
    spread = np.sqrt(np.maximum(canopy @ centres**2 - mean**2, 0))
    covers = [each.sum(axis=1) for each in above]
    moments = [shares @ centres, np.sqrt(shares @ centres**2), mean, spread]
    return np.column_stack([percentiles * (mean > 0)[:, None], *covers, *moments])


def ridge(training, response, targets):
    fitted = RidgeCV(np.logspace(-5, 1, 40)).fit(
        training["signal"].values, training[response].values
    )
    return fitted.predict(targets["signal"].values)


def forest_inputs(ds):
    return np.column_stack([metrics(ds), ds["signal"]])


def grow_forest(training, response):
    forest = RandomForestRegressor(300, max_features=1 / 3, random_state=0, n_jobs=-1)
    return forest.fit(forest_inputs(training), training[response].values)


def random_forest(training, response, targets):
    return grow_forest(training, response).predict(forest_inputs(targets))


def area_based(training, response, targets):
    """The best three or fewer metrics by BIC, on the square root, with the bias corrected."""
    known, new = (np.c_[np.ones(ds.sizes["space"]), metrics(ds)] for ds in (training, targets))
    root, found = np.sqrt(training[response].values), []
    for size in (1, 2, 3):
        for chosen in combinations(range(1, known.shape[1]), size):
            slopes = np.linalg.lstsq(known[:, [0, *chosen]], root)[0]
            squares = ((root - known[:, [0, *chosen]] @ slopes) ** 2).sum()
            bic = len(root) * np.log(squares) + size * np.log(len(root))
            found.append((bic, [0, *chosen], slopes, squares / (len(root) - size - 1)))
    _, columns, slopes, variance = min(found, key=lambda each: each[0])
    return np.maximum(new[:, columns] @ slopes, 0) ** 2 + variance


def then_kriging(regression, covariates):
    """Predict at the profiles, and carry that on by a trend in the covariates and kriging.

    At most 2,000 sites are kriged from, with an exponential covariance at its most likely.
    """

    def predict(training, response, targets):
        xy, values, design = _filled(regression, training, response, covariates, 2_000)
        new_xy, new_design = _inputs(targets, covariates)
        return kriged(xy, values, design, new_xy, new_design)

    return predict


def kriged(xy, values, design, new_xy, new_design):
    """Universal kriging, with an exponential covariance and a nugget at their most likely."""
    apart, centre = cdist(xy, xy), np.ptp(xy, axis=0).max() / 30

    def solve(x):
        among = np.exp(-apart / (centre * np.exp(x[0]))) + np.exp(x[1]) * np.eye(len(xy))
        root = np.linalg.cholesky(among)
        white = solve_triangular(root, np.column_stack([design, values]), lower=True)
        slopes = np.linalg.lstsq(white[:, :-1], white[:, -1])[0]
        residuals = white @ np.append(-slopes, 1)
        loss = len(xy) / 2 * np.log(residuals @ residuals) + np.log(root.diagonal()).sum()
        return loss, slopes, solve_triangular(root.T, residuals)

    options = {"xatol": 0.1, "fatol": 0.1, "initial_simplex": [[0, 0], [-2, 0], [0, -1]]}
    best = minimize(lambda x: solve(x)[0], [0, 0], method="Nelder-Mead", options=options).x
    _, slopes, dual = solve(best)
    parts = np.array_split(new_xy, 1 + len(new_xy) // 5_000)
    field = [np.exp(-cdist(part, xy) / (centre * np.exp(best[0]))) @ dual for part in parts]
    return new_design @ slopes + np.concatenate(field)


def from_imagery(training, response, targets, bands):
    """Four maps: a random forest's and boosted trees', each with and without kriged residuals.

    The residuals are out of bag or out of fold, at 3,000 sites at most.
    """
    (xy, known), (new_xy, new) = _inputs(training, bands), _inputs(targets, bands)
    values = training[response].values
    forest = RandomForestRegressor(
        300, max_features=1 / 3, min_samples_leaf=5, oob_score=True, random_state=0, n_jobs=-1
    ).fit(known[:, 1:], values)
    boosted = HistGradientBoostingRegressor(
        learning_rate=0.05, max_iter=150, max_leaf_nodes=15, random_state=0
    ).fit(known[:, 1:], values)
    folds = KFold(5, shuffle=True, random_state=0)
    left_out = forest.oob_prediction_, cross_val_predict(boosted, known[:, 1:], values, cv=folds)
    some = np.random.default_rng(0).permutation(len(xy))[:3_000]
    for learner, fitted in zip((forest, boosted), left_out, strict=True):
        yield (trend := learner.predict(new[:, 1:]))
        residuals = (values - fitted)[some]
        yield trend + kriged(xy[some], residuals, known[some, :1], new_xy, new[:, :1])


def then_gpboost(regression, covariates):
    """The same with GPBoost: boosted trees in the covariates if there are any, and its process."""
    import gpboost

    def predict(training, response, targets):
        xy, values, design = _filled(regression, training, response, covariates, 5_000)
        new_xy, new_design = _inputs(targets, covariates)
        options = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 20}
        process = gpboost.GPModel(gp_coords=xy, **options)
        if not covariates:
            process.fit(values, X=design)
            return process.predict(gp_coords_pred=new_xy, X_pred=new_design)["mu"]
        settings = {"learning_rate": 0.1, "max_depth": 3, "min_data_in_leaf": 50, "verbose": -1}
        trees = gpboost.train(
            settings, gpboost.Dataset(design, values), gp_model=process, num_boost_round=40
        )
        return trees.predict(new_design, gp_coords_pred=new_xy, pred_latent=False)["response_mean"]

    return predict


def _inputs(ds, covariates):
    design = [np.ones(ds.sizes["space"]), *(ds[name].values for name in covariates)]
    return np.column_stack([ds["x"], ds["y"]]), np.column_stack(design)


def _filled(regression, training, response, covariates, most):
    """Some sites with the measured response, or else the regression's."""
    plots = training.isel(space=training[response].notnull())
    chosen = np.random.default_rng(0).permutation(training.sizes["space"])[:most]
    some = training.isel(space=chosen)
    values = np.where(some[response].isnull(), regression(plots, response, some), some[response])
    xy, design = _inputs(some, covariates)
    return xy, values, design
