"""Which utterances belong to one recording, so that a cache can be carried along them."""

import re
from collections.abc import Iterable

from jlrlm.errors import SettingError, notice

PATTERNS = {"one": "^", "prefix": r"^(.*)[-_./][^-_./]*$"}


def recordings_of(utterances: Iterable[str], rule: str) -> list[str]:
    """The name of each utterance's recording.

    Args:
        rule: "one" for a single recording; "prefix" for all of a name before its last `-`, `_`,
            `.` or `/`; or a regular expression, whose first group or whole match is the recording.

    >>> recordings_of(["116-288045-0000", "116-288045-0001", "talk_7"], "prefix")
    ['116-288045', '116-288045', 'talk']
    """
    try:
        pattern = re.compile(PATTERNS.get(rule, rule))
    except re.error as error:
        raise SettingError(
            f"--recordings is {rule!r}: {error}. Give one, prefix, or a regular expression."
        ) from None
    recordings = []
    for name in utterances:
        if not (match := pattern.search(name)):
            raise SettingError(
                f"--recordings {rule} finds no recording in the utterance name {name!r}. Give one, "
                f"prefix (as in talk-001), or a regular expression that matches every name."
            )
        recordings.append(match[min(pattern.groups, 1)] or "")
    if len(set(recordings)) == len(recordings) > 1:
        notice(f"By --recordings {rule}, no two utterances share a recording. Nothing is carried.")
    return recordings
