"""Carry out one run of a command: fit if need be, and then map and report.

`map` saves its fit and goes on from the saved one, so it gives what `fit` and then `predict` do,
whether or not it was resumed.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from click import ClickException

import xlidar
from xlidar.cli.fit_step import fit_and_save
from xlidar.cli.job import Job
from xlidar.cli.map_step import map_and_report
from xlidar.cli.results_folder import FIT
from xlidar.doubts import accepting


def run_job(job: Job) -> None:
    """Take the steps that are not yet done, and put the results in their place."""
    with accepting(job.inherited), job.results.noting_refusal(), _scheduler(job):
        if job.saved is None and not job.results.has(FIT):
            fit_and_save(job)
        fit = job.saved or xlidar.load(job.results.folder / FIT)
        map_and_report(job, fit)
    job.results.finish()
    job.messages.say(f"{job.out} has {', '.join(job.names)}.")


def _scheduler(job: Job) -> AbstractContextManager[Any]:
    """Return a context in which Dask works on the cluster of `--scheduler`, if one is named."""
    if "scheduler" not in job.options:
        return nullcontext()
    from distributed import Client

    try:
        return Client(job.options["scheduler"])
    except (OSError, ValueError) as error:
        raise ClickException(f"--scheduler cannot be reached: {error}") from error
