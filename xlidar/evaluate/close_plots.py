"""Find the plots that lie in clusters, from their coordinates alone.

Inventories often set several subplots close together. Cross-validation must leave such a cluster
out whole, or a plot would be predicted from its next-door neighbour. `close_plots` finds clusters
by single linkage, for `folds.py` and `matched_folds.py`. The other functions are small helpers that
those share. A spot is a distinct pair of coordinates, which repeated visits have in common.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, KDTree, QhullError

_NEIGHBOURS = 8  # that a plot may be linked to
_LONGEST_LINK = 5.0  # in median distances from a plot to its nearest neighbour
_PROBES = 2_000  # random points, that measure how far the ground is from the plots
_LARGEST_CLUSTER = 1.5  # as a multiple of the plots in an even fold
_MOST_SPOTS = 25  # in the usual cluster; more are a survey of some ground, such as a strip


def points_in_hull(xy: np.ndarray, count: int = _PROBES) -> np.ndarray:
    """Return `count` points (point, 2), uniformly at random in the convex hull of `xy`."""
    rng = np.random.default_rng(0)
    try:
        corners = xy[ConvexHull(xy - xy.mean(axis=0)).vertices]
    except QhullError:  # They lie on a line.
        first, last = xy[np.lexsort(xy.T)[[0, -1]]]
        return first + rng.random((count, 1)) * (last - first)
    # Cut the hull into triangles that share its first corner, and choose among them by area.
    first_side = corners[1:-1] - corners[0]
    second_side = corners[2:] - corners[0]
    areas = np.abs(first_side[:, 0] * second_side[:, 1] - first_side[:, 1] * second_side[:, 0])
    triangles = rng.choice(len(areas), count, p=areas / areas.sum())
    shares = rng.dirichlet(np.ones(3), count)
    return (
        corners[0] + shares[:, :1] * first_side[triangles] + shares[:, 1:2] * second_side[triangles]
    )


def connected_labels(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Label `count` items by connected component. Item `first[i]` is linked to `second[i]`."""
    links = coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def spots_of(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct places (spot, 2), and the index among them of each row of `xy`."""
    places, spot = np.unique(xy @ (1, 1j), return_inverse=True)
    return np.column_stack([places.real, places.imag]), spot


def close_plots(xy: np.ndarray, folds: int) -> np.ndarray:
    """Return each plot's cluster (plot,), with enough clusters for that many folds.

    Plots are linked if they are closer than half the median distance from the ground between the
    plots to the nearest plot. That reach is halved while the clusters are too few or too large, are
    chains such as transects, or do not stand apart from each other. If no reach will do, each spot
    is a cluster.
    """
    places, spot = spots_of(xy)
    if len(places) <= folds:
        return spot
    tree = KDTree(places, balanced_tree=False)
    ground_distance = np.median(tree.query(points_in_hull(places))[0])
    distances, neighbours = tree.query(places, range(2, 2 + min(_NEIGHBOURS, len(places) - 1)))
    reach = min(ground_distance / 2, _LONGEST_LINK * np.median(distances[:, 0]))

    def clusters_within(reach: float) -> np.ndarray:
        is_linked = distances <= reach
        return connected_labels(len(places), np.nonzero(is_linked)[0], neighbours[is_linked])[spot]

    while reach >= distances.min():
        cluster = clusters_within(reach)
        sizes = np.bincount(cluster)
        is_small = len(sizes) >= folds and sizes.max() <= _LARGEST_CLUSTER * len(xy) / folds
        spot_counts = np.bincount(cluster, 1 / np.bincount(spot)[spot])
        has_few_spots = np.median(spot_counts[cluster]) <= _MOST_SPOTS
        from_centre = np.hypot(*(xy - centres_of(xy, cluster)[cluster]).T)
        is_compact = np.quantile(from_centre, 0.9) <= ground_distance
        wider = clusters_within(2 * reach)
        # For each plot in a cluster of several: whether twice the reach leaves it the same.
        stands_apart = (np.bincount(wider)[wider] == sizes[cluster])[sizes[cluster] > 1]
        if is_small and has_few_spots and is_compact and stands_apart.mean() >= 0.5:
            return cluster
        reach /= 2
    return spot


def centres_of(xy: np.ndarray, label: np.ndarray) -> np.ndarray:
    """Return the mean place (label, 2) of the rows with each label. Labels count from zero."""
    sums = np.column_stack([np.bincount(label, each) for each in xy.T])
    return sums / np.bincount(label)[:, None]
