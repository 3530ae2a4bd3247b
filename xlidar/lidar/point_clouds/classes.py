"""What the class of a return, and its synthetic flag, make it to a profile."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from xlidar.errors import InputError, Message, Option

# The roles of a return. All from GROUND on give the ground's elevation.
NOISE = 0  # left out as it is decoded, as is a class that the user drops
STRUCTURE = 1  # left out, with a word
SYNTHETIC = 2  # likewise
COUNTED = 3
UNKNOWN = 4  # counted, unless there is enough of it to matter
ROOF = 5  # stands for ground without trees, so it counts at height zero
GROUND = 6
DROPPED_GROUND = 7  # in no profile
SYNTHETIC_GROUND = 8  # in no profile, with a word

WATER, BRIDGE_DECK = 9, 17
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
    listed = list(classes) if isinstance(classes, Iterable) else [classes]
    if not all(np.issubdtype(type(each), np.integer) and 0 <= each <= 255 for each in listed):
        cause = f" takes class numbers from 0 to 255, such as 6 and 14; got {listed!r}."
        raise InputError(Message(Option(name), cause))
    return tuple(sorted(set(map(int, listed))))


def role_table(choices: ClassChoices, *, legacy: bool, simulated: bool) -> np.ndarray:
    """``(2, 256)``: the role of each class number, without and with the synthetic flag.

    The specification names classes 10 to 22 for point formats 6 to 10 only, but producers use the
    same numbers in the `legacy` ones. In a `simulated` file the flag makes no difference.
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
    """A class, for a message."""
    name = (_ROOFS | _STRUCTURES).get(number)
    return f"class {number} ({name})" if name else f"class {number}"
