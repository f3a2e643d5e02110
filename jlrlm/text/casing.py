"""Letter case. In Turkish and Azerbaijani, I is the capital of a dotless i, and i's has a dot."""

import re

_UNACCENTED_I = re.compile("I(?![\u0300-\u036f])")


def lower(text: str) -> str:
    return text.lower()


def upper(text: str) -> str:
    return text.upper()


def lower_turkish(text: str) -> str:
    return _UNACCENTED_I.sub("\u0131", text.replace("\u0130", "i").replace("I\u0307", "i")).lower()


def upper_turkish(text: str) -> str:
    return text.replace("i", "\u0130").upper()
