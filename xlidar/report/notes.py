"""Warnings as notes for the report's reader, who has the page and cannot run anything.

A warning states a finding, and may go on to say what to type. A note is the finding alone. The
whole warnings stay on the page too, among what is needed to repeat the work.

`page.py` passes in the texts of the warnings from a fit, its maps and its totals. Sentences of
advice are known by their patterns, and the sampler's diagnostics are replaced by one plain
sentence.
"""

import re
from collections.abc import Iterable

_SENTENCE_END = re.compile(r"(?<=[.!?])\s+")
# A sentence that gives an order, perhaps after a condition.
_ADVICE = re.compile(
    r"^(?:(?:If|To|For)\b[^.]*?[,:] |Otherwise |Then )?"
    r"(?i:pass|set|raise|check|use|add|give|leave|join|fill|convert|correct|keep|look|finish|"
    r"select|multiply|download|make|read|fit|call|compare|choose|name|divide|map|mask) "
)
# An option, an argument or a call, which only someone at a keyboard could use.
_CODE = re.compile(r"(?<!\S)--[a-z]|\b[a-z_]+=|\.(?:rio|lidarbhm|set_crs)\b|\bxlidar\.|`\w+`")
_CONVERGENCE_WARNING = re.compile(
    r"R-hat is|The effective sample size|too few distinct draws|ended in a divergence"
)
_UNSETTLED = "The computation of the model did not settle fully, so the intervals are rough."
# Patterns of jargon, and their plain words.
_PLAINER = {r"\bNaN\b": "blank", r"(?<=\d) m2\b": " m²"}


def reader_notes(warnings: Iterable[str]) -> list[str]:
    """Return the findings of the warnings, each distinct one once."""
    return list(dict.fromkeys(map(findings, warnings)))


def findings(warning: str) -> str:
    """A warning without its sentences of advice. The first sentence always stays."""
    first, *others = _SENTENCE_END.split(warning.strip())
    if _CONVERGENCE_WARNING.search(first):
        return _UNSETTLED
    text = " ".join([first, *(sentence for sentence in others if not _is_advice(sentence))])
    if _CONVERGENCE_WARNING.search(text):
        text = f"{first} {_UNSETTLED}"
    for term, plain in _PLAINER.items():
        text = re.sub(term, plain, text)
    return text


def _is_advice(sentence: str) -> bool:
    is_remedy = sentence.endswith("avoid that.")
    return is_remedy or bool(_ADVICE.search(sentence) or _CODE.search(sentence))
