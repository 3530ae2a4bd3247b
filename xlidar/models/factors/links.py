"""Each response's transform, once it is known to have enough plots; and its prefix in names."""

from xlidar.errors import InputError
from xlidar.models.factors.responses import FEWEST_PLOTS
from xlidar.models.sites import Layout, Sites
from xlidar.models.transforms import Identity, choose_link


def choose_links(sites: Sites, layout: Layout, transform: str | None) -> list[Identity | None]:
    """Each response's transform, with any power yet to be learned; None for classes."""
    parts = sites.by_response()
    if layout.classes and len(parts) == 1 and transform not in ("auto", None):
        raise InputError(f"transform={transform!r} is for numbers, but the response is classes.")
    links: list[Identity | None] = []
    for at, own in enumerate(parts):
        try:
            _check_enough_plots(own)
            is_classes = layout.classes and own is parts[-1]
            links.append(None if is_classes else _link(transform, own))
        except InputError as error:
            if not layout.names:
                raise
            raise InputError(f"For {layout.names[at]}: {error}") from None
    return links


def _check_enough_plots(sites: Sites) -> None:
    if (plots := sites.has_plot.sum()) < FEWEST_PLOTS:
        raise InputError(
            f"The factor model needs at least {FEWEST_PLOTS} plots, but there are {plots}. "
            "It takes its scale from their spread, which so few can badly understate."
        )


def _link(transform: str | None, sites: Sites) -> Identity:
    if transform == "auto":
        transform = None if (sites.response < 0).any() else "power"
    return choose_link(transform, sites)


def name_prefixes(names: tuple[str, ...]) -> list[str]:
    """A different one for each response, or none for a lone one. A DataTree allows no slash."""
    prefixes: list[str] = []
    for name in names:
        prefix = name.replace("/", "_") + "_"
        while prefix in prefixes:
            prefix += "_"
        prefixes.append(prefix)
    return prefixes or [""]
