"""A synthetic forest the size of the Penobscot grid, fitted whole by the Laplace method."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import hardware, peak_gibibytes, timed, warm_up
from scipy.fft import fft2
from scipy.linalg import toeplitz

import xlidar

SIZES = (2_629, 45), (26_286, 451), (5_190, 5_190)  # signals and plots
HEIGHTS = np.linspace(0, 22.8, 39)
TORUS = 400  # pixels around, which is wide enough for all but a millionth of the variance
TRUTH = {
    "sigma2_u": 2e-4,
    "a": 0.3,
    "gamma": 0.9,
    "c": 0.02,
    "sigma2_v": 300.0,
    "phi_v": 0.006,
    "tau2_y": 100.0,
    "tau2_z": 5e-5,
    "alpha": [-60.0, -20.0, 30.0, 80.0, 120.0, 100.0],
    "beta_z": 1 / 39,
    "beta_y": 110.0,
}


def exact_u(side, rng):
    """u on a square of 15 m pixels, by circulant embedding over space: (pixel, height).

    A million values pin the covariance down more finely than `xlidar.simulate` draws it.
    """
    folded = np.minimum(np.arange(TORUS), TORUS - np.arange(TORUS))
    distances = 15 * np.hypot(folded[:, None], folded)[..., None]
    r = (TRUTH["a"] * HEIGHTS**2 + 1) ** -TRUTH["gamma"]
    by_lag = TRUTH["sigma2_u"] * r * np.exp(-TRUTH["c"] * distances * np.sqrt(r))
    spectrum, lags = fft2(by_lag, axes=(0, 1)).real, toeplitz(np.arange(len(HEIGHTS)))
    waves = rng.standard_normal((*spectrum.shape, 2)) @ [1, 1j]
    for row in range(TORUS // 2 + 1):
        variances, shapes = np.linalg.eigh(spectrum[row, : TORUS // 2 + 1][:, lags])
        roots = (shapes * np.sqrt(variances.clip(0))[:, None])[folded]
        for each in {row, -row % TORUS}:
            waves[each] = np.einsum("fij,fj->fi", roots, waves[each])
    return fft2(waves, axes=(0, 1)).real[:side, :side].reshape(side**2, -1) / TORUS


def forest(signals, plots):
    side = 15 * np.ceil(np.sqrt(signals))
    grid = xlidar.grid((5e5, 5e6, 5e5 + side, 5e6 + side), crs=32619).assign_coords(height=HEIGHTS)
    sites = grid.stack(space=("y", "x")).reset_index("space").isel(space=slice(signals))
    ds, rng = xlidar.simulate(sites, TRUTH | {"sigma2_u": 1e-30}, seed=0), np.random.default_rng(0)
    u = exact_u(grid.sizes["x"], rng)[:signals]
    loading = np.interp(HEIGHTS, np.linspace(0, HEIGHTS[-1], 6), TRUTH["alpha"])
    agb = (ds["agb"] + u @ loading).where(rng.permutation(signals) < plots)
    return ds.assign(signal=ds["signal"] + u, agb=agb)


def run(signals, plots):
    warm_up()
    ds = forest(signals, plots)
    fit, seconds = timed(ds.lidarbhm.fit, model="joint", method="laplace", seed=1, progress=False)
    gibibytes = peak_gibibytes()
    error = fit.posterior.attrs["approximation_error"]
    print(f"{signals:,} signals and {plots:,} plots")
    print(f"{seconds:.1f} s, {gibibytes:.2f} GiB, error {error:.3f}")
    table = fit.summary().loc[["a", "gamma", "c", "sigma2_v", "phi_v", "tau2_y"]]
    print(table.assign(truth=table.index.map(TRUTH))[["truth", "lower", "upper"]].to_string())
    return seconds


def main():
    print(hardware())
    fresh = {"mp_context": multiprocessing.get_context("spawn"), "max_tasks_per_child": 1}
    with ProcessPoolExecutor(1, **fresh) as pool:
        tenth, whole, _ = pool.map(run, *zip(*SIZES, strict=True))
    print(f"Ten times the data take {whole / tenth:.1f} times as long")


if __name__ == "__main__":
    main()
