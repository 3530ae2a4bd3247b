"""Setting up each response of a fit: its link, and the prefix of its parameters' names.

This serves the factor model, which regresses field plots' responses on summaries of the LiDAR.

A link is the transform, such as a power, after which a response is taken to be normal
(`models/transforms.py`). A fit may have several responses, such as biomass and basal area. The last
may be classes, which have no transform.

`Identity` is the base class of all links. A `Layout` has the responses' `names`, if there are
several, and the labels of any `classes`. The sites are the fitted places, and `has_plot` marks
those where a response was measured.
"""

from xlidar.errors import InputError
from xlidar.models.factors.responses import FEWEST_PLOTS
from xlidar.models.sites import Layout, Sites
from xlidar.models.transforms import Identity, choose_link


def choose_links(sites: Sites, layout: Layout, transform: str | None) -> list[Identity | None]:
    """Check that each response has enough plots, and choose its link, which is None for classes.

    A power transform's exponent is only a starting value, which the fit goes on to learn.
    """
    by_response = sites.by_response()  # the same sites for each response, with only its values
    if layout.classes and len(by_response) == 1 and transform not in ("auto", None):
        raise InputError(f"transform={transform!r} is for numbers, but the response is classes.")
    links: list[Identity | None] = []
    for index, response_sites in enumerate(by_response):
        try:
            _check_enough_plots(response_sites)
            is_classes = layout.classes and response_sites is by_response[-1]
            links.append(None if is_classes else _link(transform, response_sites))
        except InputError as error:
            if not layout.names:
                raise
            raise InputError(f"For {layout.names[index]}: {error}") from None
    return links


def _check_enough_plots(sites: Sites) -> None:
    if (plots := sites.has_plot.sum()) < FEWEST_PLOTS:
        raise InputError(
            f"The factor model needs at least {FEWEST_PLOTS} plots, but there are {plots}. "
            "It takes its scale from their spread, which so few can badly understate."
        )


def _link(transform: str | None, sites: Sites) -> Identity:
    """The transform of that name. "auto" is a power, or none if any plot's value is negative."""
    if transform == "auto":
        transform = None if (sites.response < 0).any() else "power"
    return choose_link(transform, sites)


def name_prefixes(names: tuple[str, ...]) -> list[str]:
    """A distinct prefix for each response's parameters, such as "biomass_"; or one empty prefix if
    there are no `names`, as for a lone response. Slashes are replaced, since xarray's DataTree
    allows none."""
    prefixes: list[str] = []
    for name in names:
        prefix = name.replace("/", "_") + "_"
        while prefix in prefixes:
            prefix += "_"
        prefixes.append(prefix)
    return prefixes or [""]
