"""The `xlidar` program, and its commands `map`, `fit` and `predict`.

Each command takes the options that `options.py` lists, refuses those that contradict each other,
and hands the rest to a `Job`, which `run.py` carries out. The commands' docstrings are their help.
"""

import atexit
import gc
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from xlidar.cli.job import Job
from xlidar.cli.messages import Messages
from xlidar.cli.options import FIT_OPTIONS, MAP_OPTIONS, PREDICT_OPTIONS, with_options
from xlidar.cli.results_folder import locked
from xlidar.cli.run import run_job
from xlidar.doubts import accepting

# These are imported only late in a job, so their absence is reported before it starts.
_REQUIRED_PACKAGES = ("geopandas", "jinja2", "matplotlib", "openpyxl")


class _Commands(click.Group):
    def main(self, *args: Any, **options: Any) -> Any:
        """Run with the arguments as typed.

        On Windows, click would otherwise expand patterns and variables, even those in quotes.
        """
        options["windows_expand_args"] = False
        return super().main(*args, **options)


@click.group(
    cls=_Commands, context_settings={"show_default": True, "help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="xlidar")
def main() -> None:
    """Map forest biomass, with its uncertainty, from field plots or GEDI, LiDAR and imagery.

    \b
    xlidar map --plots plots.csv --crs EPSG:32619 --lidar tiles/ \\
        --area stands.gpkg --out results
    xlidar map --plots l4a/ --imagery sentinel.tif --area project.gpkg \\
        --out results
    """


@main.command("map")
@with_options(MAP_OPTIONS)
def map_(**options: Any) -> None:
    """Fit and predict: from files to a map, a table and a report."""
    _run(options)


@main.command()
@with_options(FIT_OPTIONS)
def fit(**options: Any) -> None:
    """Fit a model, and write fit.zarr and report.html."""
    _run(options)


@main.command()
@with_options(PREDICT_OPTIONS)
def predict(**options: Any) -> None:
    """Take a saved fit to an area: a map, a table and a report.

    The LiDAR, its bins, the metrics, the imagery, the signals, the covariates and the mask are the
    fit's. For another area, name its files with --lidar, --metrics, --imagery, --signal,
    --covariate and --mask.
    """
    _run(options)


def _check_combination(options: dict[str, Any]) -> None:
    """Refuse options that contradict each other, or that need another which is missing."""
    is_fitting = "plots" in options  # `predict` has no such option
    is_mapping = "estimator" in options  # `fit` has no such option
    if options["overwrite"] and options["resume"]:
        raise click.UsageError("Pass --overwrite to start again or --resume to go on, not both.")
    if is_fitting and not (options["lidar"] or options["metrics"] or options["imagery"]):
        raise click.UsageError(
            "Missing option '--lidar', or '--metrics' or '--imagery' in its place."
        )
    if options["mask"] and options.get("no_mask"):
        raise click.UsageError("Pass --mask or --no-mask, not both.")
    if is_fitting and not is_mapping and options["resolution"] and not options["imagery"]:
        raise click.UsageError("To fit, --resolution goes with --imagery. Give it to predict.")


def _run(options: dict[str, Any]) -> None:
    """Carry out the command that click has parsed, with the folder `--out` locked meanwhile."""
    _check_combination(options)
    if lacking := [name for name in _REQUIRED_PACKAGES if find_spec(name) is None]:
        raise click.ClickException(f"The command needs {', '.join(lacking)}. Install xlidar[all].")
    # The libraries' objects last as long as the process, and seeking cycles in them takes seconds.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    context = click.get_current_context()
    # In the order in which the options are declared, and not that in which they were typed.
    given = {param.name: options[param.name] for param in context.command.params if param.name}
    messages = Messages(given, quiet=options["quiet"])
    with messages.listening(), accepting(options["accept"]), locked(Path(options["out"])):
        run_job(Job(str(context.command.name), given, messages))


if __name__ == "__main__":
    main(prog_name="xlidar")
