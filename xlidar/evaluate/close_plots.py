"""Finding the plots that lie in clusters, from their places alone."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, KDTree, QhullError

_NEIGHBOURS = 8  # that a plot may be linked to
_LONGEST_LINK = 5.0  # in usual distances from a plot to the next
_PROBES = 2_000
_LARGEST_CLUSTER = 1.5  # in folds
_MOST_SPOTS = 25  # in the usual cluster; more are a survey of some ground, such as a strip


def ground_between(xy: np.ndarray, count: int = _PROBES) -> np.ndarray:
    """About `count` places, spread evenly over the convex hull of some others: (place, 2)."""
    rng = np.random.default_rng(0)
    try:
        corners = xy[ConvexHull(xy - xy.mean(axis=0)).vertices]
    except QhullError:  # They lie on a line.
        first, last = xy[np.lexsort(xy.T)[[0, -1]]]
        return first + rng.random((count, 1)) * (last - first)
    one = corners[1:-1] - corners[0]
    other = corners[2:] - corners[0]
    areas = np.abs(one[:, 0] * other[:, 1] - one[:, 1] * other[:, 0])
    triangles = rng.choice(len(areas), count, p=areas / areas.sum())
    along = rng.dirichlet(np.ones(3), count)
    return corners[0] + along[:, :1] * one[triangles] + along[:, 1:2] * other[triangles]


def linked(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A number for each of `count` things, which is shared by those that some pairs link."""
    links = coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def spots_of(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places (spot, 2), and which of them each site is at (site,)."""
    places, spot = np.unique(xy @ (1, 1j), return_inverse=True)
    return np.column_stack([places.real, places.imag]), spot


def close_plots(xy: np.ndarray, folds: int) -> np.ndarray:
    """Each plot's cluster, of which there are enough for that many folds: (plot,).

    Plots are linked if they are under half as far apart as the ground between the plots usually is
    from one. That distance is halved while the clusters are too few or too large, are chains such
    as transects, or do not stand apart from each other.
    """
    places, spot = spots_of(xy)
    if len(places) <= folds:
        return spot
    tree = KDTree(places, balanced_tree=False)
    gap = np.median(tree.query(ground_between(places))[0])
    distances, neighbours = tree.query(places, range(2, 2 + min(_NEIGHBOURS, len(places) - 1)))
    reach = min(gap / 2, _LONGEST_LINK * np.median(distances[:, 0]))

    def within(reach: float) -> np.ndarray:
        is_linked = distances <= reach
        return linked(len(places), np.nonzero(is_linked)[0], neighbours[is_linked])[spot]

    while reach >= distances.min():
        cluster = within(reach)
        sizes = np.bincount(cluster)
        is_small = len(sizes) >= folds and sizes.max() <= _LARGEST_CLUSTER * len(xy) / folds
        spots = np.bincount(cluster, 1 / np.bincount(spot)[spot])
        is_few = np.median(spots[cluster]) <= _MOST_SPOTS
        from_centre = np.hypot(*(xy - centres_of(xy, cluster)[cluster]).T)
        is_compact = np.quantile(from_centre, 0.9) <= gap
        wider = within(2 * reach)
        stands_apart = (np.bincount(wider)[wider] == sizes[cluster])[sizes[cluster] > 1]
        if is_small and is_few and is_compact and stands_apart.mean() >= 0.5:
            return cluster
        reach /= 2
    return spot


def centres_of(xy: np.ndarray, label: np.ndarray) -> np.ndarray:
    """The mean place of the sites with each label, which count from zero: (label, 2)."""
    sums = np.column_stack([np.bincount(label, each) for each in xy.T])
    return sums / np.bincount(label)[:, None]
