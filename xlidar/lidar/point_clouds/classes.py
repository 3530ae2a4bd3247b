"""What each LAS class of return counts as in a vertical profile.

The user's options `drop_classes` and `keep_classes` of `read_las` go in. Out comes a table from a
return's class number (ASPRS's standard ones) and its synthetic flag to its role: one of the
constants below. A return gets its role as it is decoded, and all later steps go by that role. The
synthetic flag marks a point that software added, and that the laser did not measure.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from xlidar.errors import InputError, Message, Option

# The roles of a return. All from GROUND on give the ground's elevation.
NOISE = 0  # left out as it is decoded, as is a class that the user drops
STRUCTURE = 1  # wires, towers and the like: left out, with a warning
SYNTHETIC = 2  # left out, with a warning
COUNTED = 3  # counted at its height, as vegetation is
UNKNOWN = 4  # a producer's own class: counted, but refused if there is enough to matter
ROOF = 5  # stands for ground without trees, so it counts at height zero
GROUND = 6  # ground or water
DROPPED_GROUND = 7  # ground that the user drops: gives heights, but is in no profile
SYNTHETIC_GROUND = 8  # gives heights, but is in no profile, with a warning

# Class numbers of the LAS specification.
WATER = 9
BRIDGE_DECK = 17
_KEY_POINT = 8  # of the ground model, in point formats 0 to 5
_NOISE_CLASSES = [7, 18]
_GROUND_CLASSES = [2, WATER]
# Unclassified, vegetation and overlap; and rail, road, ignored ground and snow, which lie flat.
_COUNTED_CLASSES = [0, 1, 3, 4, 5, 12, _KEY_POINT, 10, 11, 20, 21]
_ROOFS = {6: "building", BRIDGE_DECK: "bridge deck"}
_STRUCTURES = {
    13: "guard wire",
    14: "wire",
    15: "transmission tower",
    16: "wire connector",
    19: "overhead structure",
    22: "temporal exclusion",
}


class ClassChoices(NamedTuple):
    """The user's `drop_classes` and `keep_classes`."""

    dropped: tuple[int, ...] = ()
    kept: tuple[int, ...] = ()


def check_classes(drop_classes: Any, keep_classes: Any) -> ClassChoices:
    """Refuse what are not class numbers, and a class that is in both options."""
    dropped = _class_numbers("drop_classes", drop_classes)
    kept = _class_numbers("keep_classes", keep_classes)
    if both := sorted({*dropped} & {*kept}):
        options = Message.joined(" and ", [Option("drop_classes"), Option("keep_classes")])
        raise InputError(Message(f"Class {both[0]} is in both ", options, ". Choose one."))
    return ClassChoices(dropped, kept)


def _class_numbers(name: str, classes: Any) -> tuple[int, ...]:
    """Return the option called `name` as sorted, distinct class numbers, or refuse it."""
    listed = list(classes) if isinstance(classes, Iterable) else [classes]
    if not all(np.issubdtype(type(each), np.integer) and 0 <= each <= 255 for each in listed):
        cause = f" takes class numbers from 0 to 255, such as 6 and 14; got {listed!r}."
        raise InputError(Message(Option(name), cause))
    return tuple(sorted(set(map(int, listed))))


def role_table(choices: ClassChoices, *, legacy: bool, simulated: bool) -> np.ndarray:
    """Make the table (2, 256) of each class number's role, without and with the synthetic flag.

    `legacy` means point formats 0 to 5. The specification names classes 10 to 22 for formats 6 to
    10 only, but producers use the same numbers in the legacy ones. In a `simulated` file, whose
    canopy is all synthetic, the flag makes no difference.
    """
    roles = np.full(256, UNKNOWN, np.uint8)
    roles[_COUNTED_CLASSES] = COUNTED
    roles[_NOISE_CLASSES] = NOISE
    roles[[*_STRUCTURES]] = STRUCTURE
    roles[[*_ROOFS]] = ROOF
    roles[_GROUND_CLASSES + [_KEY_POINT] * legacy] = GROUND
    for number in choices.kept:
        roles[number] = GROUND if roles[number] == GROUND else COUNTED
    for number in choices.dropped:
        # Without its roof a footprint would have no profile, and be mapped as the forest around it.
        if roles[number] != ROOF:
            roles[number] = DROPPED_GROUND if roles[number] == GROUND else NOISE
    flagged = roles.copy()
    if not simulated:
        flagged[roles == GROUND] = SYNTHETIC_GROUND
        flagged[(roles > NOISE) & (roles < GROUND)] = SYNTHETIC
    return np.array([roles, flagged])


def describe_class(number: int) -> str:
    """Name a class for a message, as in "class 14 (wire)"."""
    name = (_ROOFS | _STRUCTURES).get(number)
    return f"class {number} ({name})" if name else f"class {number}"
