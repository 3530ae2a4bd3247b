"""Several responses and classes on the Northwest, and its repeated flights. It needs XLIDAR_DATA.

python benchmarks/extensions.py [several] [borrowing] [cost] [classes] [flights]
"""

import sys
import time
import warnings

import forests
import numpy as np
import pandas as pd
import peers
import xarray as xr
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import xlidar

PLACES = {"all": None, "coast": ["coast_range"], "dry": forests.DRY}


def fit(ds, response, **options):
    options = {"model": "factors", "method": "laplace", "seed": 0, "progress": False} | options
    return ds.lidarbhm.fit(response=response, **options)


def reference_splits():
    for place, regions in PLACES.items():
        ds = forests.plots_of(forests.northwest(regions))
        seen = forests.samples_of_about_100(ds.sizes["space"])
        yield place, [(ds.isel(space=each), ds.isel(space=~each)) for each in seen]


def errors(model, held, names):
    found = model.predict(held)
    return np.array([held[name] - found[f"{name}_mean"] for name in names])


def rmse(parts):
    return np.sqrt(np.mean(np.hstack(parts) ** 2, axis=-1))


def several():
    """Each response's RMSE over its RMSE alone; and its errors' correlation with biomass's."""
    names, rows = ["agb", "volume", "basal_area", "stems", "diameter"], {}
    for place, splits in reference_splits():
        found = {"own": ([], [], []), "none": ([], [], [])}
        for training, held in splits:
            held = held.dropna("space", subset=names)
            together, alone = fit(training, names), [fit(training, name) for name in names]
            for lidar, target in {"own": held, "none": held.drop_vars("signal")}.items():
                draws = together.sample(target, draws=50, seed=0)
                draws = (draws - draws.mean("draw"))[names].to_array().values
                found[lidar][0].append(errors(together, target, names))
                found[lidar][1].append(
                    np.vstack(
                        [
                            errors(each, target, [name])
                            for each, name in zip(alone, names, strict=True)
                        ]
                    )
                )
                found[lidar][2].append(draws.reshape(len(names), -1))
        for lidar, (joint, single, drawn) in found.items():
            rows[place, lidar, "RMSE ratio"] = rmse(joint) / rmse(single)
            rows[place, lidar, "held-out correlation"] = np.corrcoef(np.hstack(joint))[0]
            rows[place, lidar, "drawn correlation"] = np.corrcoef(np.hstack(drawn))[0]
            rows[place, lidar, "drawn sd over RMSE"] = rmse(drawn) / rmse(joint)
    print(pd.DataFrame(rows, names).T.round(3).to_string())


def borrowing(samples=8):
    """Volume at 300 plots, and biomass at 30 of them."""
    rows, rng = {}, np.random.default_rng(0)
    for place in ("all", "coast"):
        ds, found, covered = forests.plots_of(forests.northwest(PLACES[place])), [], []
        for _ in range(samples):
            rank = xr.Variable("space", rng.permutation(ds.sizes["space"]))
            full, held = ds.isel(space=rank < 300), ds.isel(space=rank >= 300)
            few = ds.assign(agb=ds["agb"].where(rank < 30)).isel(space=rank < 300)
            fits = fit(few, "agb"), fit(few, ["agb", "volume"]), fit(full, "agb")
            found.append(np.vstack([errors(each, held, ["agb"]) for each in fits]))
            covered.append(fits[1].score(held)["agb_coverage"].sel(target="response_given_signal"))
        rows[place] = [*rmse(found), np.mean(covered)]
    print(pd.DataFrame(rows, ["30 alone", "30 with volume", "all 300", "coverage"]).T.round(3))


def cost():
    """CPU time with three responses, over that with one."""
    ds = forests.plots_of(forests.northwest(PLACES["coast"]))
    training, rows = ds.isel(space=slice(0, None, 4)), {}
    for method in ("nuts", "laplace"):
        seconds = []
        for response in [["agb"], ["agb", "volume", "basal_area"]] * 4:
            started = time.process_time()
            fit(training, response, method=method)
            seconds.append(time.process_time() - started)
        one, three = np.median(np.reshape(seconds[2:], (-1, 2)), axis=0)
        rows[method] = one, three, three / one
    print(pd.DataFrame(rows, ["one (s)", "three (s)", "ratio"]).T.round(2))


def class_variables(ds):
    thirds = ds["diameter"].quantile([1 / 3, 2 / 3]).values
    return {
        "biomass above its median": ds["agb"] > ds["agb"].median(),
        "dense": ds["stems"] > ds["stems"].quantile(0.75),
        "size, in thirds": np.array(["small", "middling", "large"])[
            np.digitize(ds["diameter"].fillna(0), thirds)
        ],
        "biomass, in thirds": np.array(["low", "middle", "high"])[
            np.digitize(ds["agb"], ds["agb"].quantile([1 / 3, 2 / 3]))
        ],
    }


def peer_probabilities(training, held):
    fitted, new = (np.hstack([peers.metrics(ds), ds["signal"]]) for ds in (training, held))
    logistic = LogisticRegressionCV(
        Cs=np.geomspace(1e-3, 10, 9), cv=4, scoring="neg_brier_score", max_iter=500
    )
    entrants = (
        make_pipeline(StandardScaler(), logistic),
        RandomForestClassifier(300, random_state=0),
    )
    return [each.fit(fitted, training["kind"]).predict_proba(new) for each in entrants]


def classes():
    """Brier scores, and reliability: the share observed at each tenth of predicted probability."""
    rows, pooled = {}, {"own": [], "none": []}
    for place, regions in PLACES.items():
        plots = forests.plots_of(forests.northwest(regions))
        for name, kind in class_variables(plots).items():
            ds, found = plots.assign(kind=("space", np.asarray(kind))), []
            for seen in forests.samples_of_about_100(ds.sizes["space"]):
                training, held = ds.isel(space=seen), ds.isel(space=~seen)
                model = fit(training, "kind")
                ours, blind = (
                    model.predict(each)["kind_probability"]
                    for each in (held, held.drop_vars("signal"))
                )
                truth = held["kind"].values[:, None] == ours["category"].values
                found.append(
                    [
                        ((each - truth) ** 2).sum(axis=1)
                        for each in (ours.values, *peer_probabilities(training, held))
                    ]
                )
                for lidar, each in {"own": ours, "none": blind}.items():
                    pooled[lidar].append([each.values.ravel(), truth.ravel()])
            ours, *others = np.hstack(found).mean(axis=1)
            rows[place, name] = ours, *others, ours / min(others)
    print(
        pd.DataFrame(rows, ["xlidar", "logistic", "random forest", "ratio"]).T.round(3).to_string()
    )
    for lidar, parts in pooled.items():
        table = pd.DataFrame(np.hstack(parts).T, columns=["predicted", "observed"])
        print(
            f"LiDAR: {lidar}\n",
            table.groupby((10 * table["predicted"]).astype(int).clip(upper=9))
            .mean()
            .T.round(2)
            .to_string(),
        )


def flights():
    """The change from each site's first flight to its last, in Mg/ha a year.

    Years in which most profiles have no canopy at all are left out, and listed.
    """
    ds = forests.northwest()
    bare = (ds["signal"][:, 0] > 0.99).groupby(ds["lidar_year"]).mean().to_series()
    print("Share of profiles with no canopy:", bare[bare > 0.5].round(2).to_dict())
    ds = ds.isel(space=ds["lidar_year"].isin(bare.index[bare <= 0.5]))
    visits = ds[["site", "lidar_year"]].to_dataframe().groupby("site")["lidar_year"]
    ends = (each[visits.nunique() > 1].to_numpy() for each in (visits.idxmin(), visits.idxmax()))
    before, after = (ds.isel(space=each) for each in ends)
    model, years = fit(ds, "agb", time="lidar_year"), after["lidar_year"] - before["lidar_year"]
    rate, stock = model.change(before, after)["agb_change_mean"] / years, model.predict(before)
    side, rows = xr.where(after["region"].isin(forests.DRY), "dry", "west"), {}
    means = model.change(before, after.assign(side=side), "side", seed=0)
    for name in means["area"].values:
        own, mean = (
            side.values == name,
            means.sel(area=name) / years[side == name].mean(),
        )
        rows[name] = {
            "sites": own.sum(),
            "years": years[own].mean().item(),
            "first stock": stock["agb_mean"][own].mean().item(),
            **{each: mean[f"agb_change_{each}"].item() for each in ("mean", "lower", "upper")},
            **{f"site at {level}%": np.percentile(rate[own], level) for level in (10, 50, 90)},
        }
    print(pd.DataFrame(rows).T.round(1).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", xlidar.XlidarWarning)
    warnings.filterwarnings("ignore", module="sklearn")
    parts = {part.__name__: part for part in (several, borrowing, cost, classes, flights)}
    for name in sys.argv[1:] or parts:
        parts[name]()
