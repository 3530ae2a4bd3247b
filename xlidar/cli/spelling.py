"""Take apart option values that name a date or a response, as `2021=tiles/` and `agb=Mg/ha` do.

A response is a column of the plots that is to be mapped. The default is "agb", for aboveground
biomass.
"""

import re
from collections.abc import Mapping
from typing import Any

from click import ClickException

from xlidar.cli.messages import flag

# DATE=REST, with a date such as 2021, 2021-06-30, 20210630 or 30/06/2021.
_DATED = re.compile(r"(\d{4}(?:[-./]\d+){0,2}|\d{8}|(?:\d\d?[-./]){2}\d{4})=(.*)", re.DOTALL)


def split_date(text: str) -> tuple[str, str]:
    """Return the two sides of DATE=REST. Without a date, the first is empty."""
    return (match[1], match[2]) if (match := _DATED.fullmatch(text)) else ("", text)


def responses(options: Mapping[str, Any]) -> list[str]:
    """Return the names that `--response` gives, as a list."""
    return _listed(options.get("response", "agb"))


def by_response(options: Mapping[str, Any], key: str) -> dict[str, str]:
    """Map each response to its value of the option `key`, which is typed as RESPONSE=VALUE.

    If there is only one response, VALUE alone will do.
    """
    names = responses(options)
    values = {}
    for text in filter(None, _listed(options.get(key))):
        response = next((name for name in names if text.startswith(f"{name}=")), None)
        if response is None and len(names) > 1:
            raise ClickException(
                f"{flag(key)} {text} must start with one of the responses, {', '.join(names)}, "
                f"as in {flag(key)} {names[0]}={text.rpartition('=')[2]}."
            )
        values[response or names[0]] = text.removeprefix(f"{response}=") if response else text
    return values


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]
