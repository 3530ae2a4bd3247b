"""Predicting from a fit of any model: at points, over grids, and for whole areas.

In go a fit (`FitData`) and a target, which is the points or the grid to predict at. Out comes a
labelled Dataset, which on a grid is lazy (Dask). There are three entry points:

    summaries.predict   each place's own predictive mean, sd, median and interval
    samples.sample      joint draws: plausible forests, correlated from place to place
    areas.aggregate     means and totals over polygons or zones, with their uncertainty

Read `summaries.py` first. For areas, `regions` lays them over the target, `model_sums` or
`design_sums` adds up each tile, `estimators` does the statistics, and `area_sums` labels the
result.
"""
