"""How an option's value names a date or a response."""

import re
from collections.abc import Mapping
from typing import Any

from click import ClickException

from xlidar.cli.messages import flag

_DATED = re.compile(r"(\d{4}(?:[-./]\d+){0,2}|\d{8}|(?:\d\d?[-./]){2}\d{4})=(.*)", re.DOTALL)


def split_date(text: str) -> tuple[str, str]:
    """The two sides of DATE=REST. Without a date, the first is empty."""
    return (match[1], match[2]) if (match := _DATED.fullmatch(text)) else ("", text)


def responses(options: Mapping[str, Any]) -> list[str]:
    return _listed(options.get("response", "agb"))


def by_response(options: Mapping[str, Any], key: str) -> dict[str, str]:
    """The values of an option that is RESPONSE=VALUE, or for a lone response just VALUE."""
    names, found = responses(options), {}
    for text in filter(None, _listed(options.get(key))):
        owner = next((name for name in names if text.startswith(f"{name}=")), None)
        if owner is None and len(names) > 1:
            raise ClickException(
                f"{flag(key)} {text} must start with one of the responses, {', '.join(names)}, "
                f"as in {flag(key)} {names[0]}={text.rpartition('=')[2]}."
            )
        found[owner or names[0]] = text.removeprefix(f"{owner}=") if owner else text
    return found


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]
