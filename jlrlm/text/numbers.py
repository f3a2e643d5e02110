"""Writing a text's digits as the words in which they are spoken, by num2words."""

import re
from contextlib import suppress
from decimal import Decimal
from functools import cache, lru_cache
from itertools import product

from jlrlm.errors import SettingError, import_extra, suggest

LONGEST = 12  # Digits. A longer number is a code, and is read digit by digit.
MOST_COMBINED = 3  # Numbers in a text whose readings are tried in every combination.
USUAL, WHOLE, DIGITS, PAIRS = STYLES = ("usual", "whole", "digits", "pairs")

# These write 1,234.5. The others write 1.234,5, or part the thousands with a no-break space.
_POINT_LANGUAGES = ("am", "ar", "bn", "en", "es_GT", "es_NI", "he", "ja", "kn", "ko", "te", "th")
_YEARS = {"en": range(1100, 2100), "de": range(1100, 2000)}  # As in "nineteen eighty four".
_LIMITS = {"am": 10**6}  # From there on, num2words 0.5.14 may never return.
_UNSPACED_LANGUAGES = ("ja", "th")
_DIGIT = re.compile(r"\d")


def check_language(language: str) -> None:
    if language not in (known := languages()):
        raise SettingError(
            f"Numbers cannot be written in the language {language!r}. {suggest(language, known)}"
        )


def languages() -> list[str]:
    return sorted(import_extra("num2words", "numbers").CONVERTER_CLASSES)


def has_digits(text: str) -> bool:
    return bool(_DIGIT.search(text))


def spell_numbers(text: str, language: str) -> str:
    """The text with each number in its usual reading: `39` is `thirty nine`."""
    if not has_digits(text):
        return text
    return _pattern(language).sub(lambda number: _written(number, language, USUAL), text)


def readings(text: str, language: str) -> list[str]:
    """The ways in which a text may have been said, the usual one first.

    `1984` may be a year, a whole number, four digits or two pairs of them.
    """
    numbers = list(_pattern(language).finditer(text)) if has_digits(text) else []
    choices = [[_written(number, language, style) for style in STYLES] for number in numbers]
    combined = product(*choices) if len(numbers) <= MOST_COMBINED else zip(*choices, strict=True)
    starts = [0, *(number.end() for number in numbers)]
    stops = [*(number.start() for number in numbers), len(text)]
    between = [text[start:stop] for start, stop in zip(starts, stops, strict=True)]
    texts = ("".join(map(str.__add__, between, (*words, ""))) for words in combined)
    return list(dict.fromkeys(texts))


@cache
def _pattern(language: str) -> re.Pattern[str]:
    check_language(language)
    group, point = (",", r"\.") if language.startswith(_POINT_LANGUAGES) else (r"\.", ",")
    whole = rf"[1-9]\d{{0,2}}(?:[{group}\u00a0\u202f]\d{{3}})+(?!\d)|\d+"
    # With a second mark it is a date or a version, and each part is a number.
    fraction = rf"(?<!{point}\d)(?<!{point}\d\d){point}(?P<fraction>\d++)(?!{point}\d)"
    ordinal = r"(?i:st|nd|rd|th)\b" if language.startswith("en") else "[\u00ba\u00aa]"
    return re.compile(rf"(?P<whole>{whole})(?:{fraction}|(?P<ordinal>{ordinal}))?")


def _written(number: re.Match[str], language: str, style: str) -> str:
    """Its words, parted from any letters that touch it."""
    words = _words(number["whole"], number["fraction"], bool(number["ordinal"]), language, style)
    if words is None:
        return number[0]
    if language in _UNSPACED_LANGUAGES:
        return words
    before = number.string[number.start() - 1 : number.start()]
    after = number.string[number.end() : number.end() + 2]
    gap_before = " " * (before.isalpha() or before in tuple(".,:/"))
    gap_after = " " * (after[:1].isalpha() or bool(re.fullmatch(r"[.,:/]\d", after)))
    return gap_before + words + gap_after


@lru_cache(maxsize=1 << 14)
def _words(
    whole: str, fraction: str | None, is_ordinal: bool, language: str, style: str
) -> str | None:
    """None for a fraction that num2words cannot write in this language."""
    digits = "".join(_DIGIT.findall(whole))
    is_code = len(digits) > LONGEST or (len(digits) > 1 and int(digits[0]) == 0)
    if fraction and len(digits + fraction) > LONGEST:
        return None
    if fraction and int(fraction):
        words = _converted(Decimal(f"{digits}.{fraction}"), language)
        return None if words == _converted(int(digits), language) else words
    is_bare = digits == whole and not (is_ordinal or fraction)
    if is_bare and style == PAIRS and len(digits) <= LONGEST:
        pairs = re.findall(r"^\d(?=(?:\d\d)*$)|\d\d", digits)
        return " ".join(_words(pair, None, False, language, WHOLE) or pair for pair in pairs)
    if not (is_code or (is_bare and style == DIGITS)):
        is_year = is_bare and style == USUAL and int(digits) in _YEARS.get(language[:2], ())
        kind = "ordinal" if is_ordinal else "year" if is_year else "cardinal"
        if words := _converted(int(digits), language, kind):
            return words
    return " ".join(_converted(int(digit), language) or digit for digit in digits)


def _converted(number: int | Decimal, language: str, kind: str = "cardinal") -> str | None:
    """Without commas and hyphens. Each language has gaps of its own, and fails in its own way."""
    if language in _LIMITS and number >= _LIMITS[language]:
        return None
    convert = import_extra("num2words", "numbers").num2words
    with suppress(
        ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError
    ):
        words = convert(number, lang=language, to=kind)
        return " ".join(re.sub("[,-]", " ", words).split()) or None
    return None
