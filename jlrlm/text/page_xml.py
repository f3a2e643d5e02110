"""The transcribed lines of PAGE and ALTO files, in which handwriting's ground truth is kept."""

import re
from collections.abc import Iterator
from pathlib import PureWindowsPath
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

from jlrlm.errors import InputError
from jlrlm.text.lines import Lines
from jlrlm.text.tables import Row

LARGEST = 50_000_000  # Characters. A dense newspaper page has a tenth of that.
_OPENING = re.compile(
    r"\s*(?:<\?.*?\?>\s*|<!--.*?-->\s*)*+(<!DOCTYPE\s+|<)([\w.-]+:)?(PcGts|alto)\b", re.DOTALL
)


class TextLine(NamedTuple):
    """Attributes:
    image: The name of the page's image, without its folder and its suffix.
    region: The id of the line's region or block.
    """

    image: str
    region: str
    id: str
    text: str


def is_page_xml(lines: Lines) -> bool:
    return bool(_OPENING.match("\n".join(line[:10_000] for line in lines.top) + "\n"))


def read_rows(lines: Lines) -> Iterator[Row]:
    """Each line as a row of a table, with its number on the page."""
    return ((number, line._asdict()) for number, line in enumerate(text_lines(lines), 1))


def text_lines(lines: Lines) -> list[TextLine]:
    """Those that have been transcribed, in reading order. Any version of either schema is read."""
    root = _parsed(lines)
    try:
        found = _alto(root) if _name(root) == "alto" else _page(root)
        return [line._replace(text=" ".join(line.text.split())) for line in found]
    except ValueError as error:
        raise InputError(
            f"{lines.name}: an index is not a whole number ({error!s:.80}). Mend it."
        ) from None
    except RecursionError:
        raise InputError(
            f"{lines.name} is nested too deeply to be a page. Export it again."
        ) from None


def _parsed(lines: Lines) -> Element:
    from defusedxml import DefusedXmlException, ElementTree

    kept: list[str] = []
    size = 0
    for line in lines:
        kept.append(line)
        size += len(line) + 1
        if size > LARGEST:
            raise InputError(
                f"{lines.name} is larger than the limit for XML, {LARGEST:,} characters. Export "
                f"a file for each page."
            )
    try:
        root: Element = ElementTree.fromstring("\n".join(kept).lstrip())
    except DefusedXmlException:
        raise InputError(
            f"{lines.name} declares entities, which are never expanded. Write their characters "
            f"in their place, and remove the DOCTYPE."
        ) from None
    except ParseError as error:
        raise InputError(
            f"{lines.name} is not well-formed XML ({error}). If it was cut short, copy it again."
        ) from None
    if _name(root) not in ("PcGts", "alto"):
        raise InputError(f"{lines.name} is XML, but neither PAGE nor ALTO. Extract its text first.")
    return root


def _alto(root: Element) -> Iterator[TextLine]:
    """A word that a hyphen parts stays in two lines, as the recogniser sees it."""
    image = _stem(root.findtext(".//{*}sourceImageInformation/{*}fileName", ""))
    for block in root.iterfind(".//{*}TextBlock"):
        for line in block.iterfind("{*}TextLine"):
            words = [word.get("CONTENT", "") for word in line.iterfind("{*}String")]
            hyphen = "".join(mark.get("CONTENT", "-") for mark in line.iterfind("{*}HYP"))
            if words:
                yield TextLine(
                    image, block.get("ID", ""), line.get("ID", ""), " ".join(words) + hyphen
                )


def _page(root: Element) -> Iterator[TextLine]:
    for page in root.iterfind("{*}Page"):
        image = _stem(page.get("imageFilename", ""))
        for region in _regions(page):
            region_id = region.get("id", "")
            texts = [
                (line.get("id", ""), _line_text(line)) for line in region.iterfind("{*}TextLine")
            ]
            written = [(line_id, text) for line_id, text in texts if text is not None]
            if not written and region.find("{*}TextRegion") is None:
                written = [("", text) for text in (_main_text(region) or "").splitlines()]
            yield from (TextLine(image, region_id, *line) for line in written)


def _regions(page: Element) -> list[Element]:
    """Those that the reading order names, each with any that it holds, and then the others."""
    by_id = {element.get("id"): element for element in page.iter()}
    named = [name for order in page.iterfind("{*}ReadingOrder") for name in _named(order)]
    ordered: dict[Element, None] = {}
    for holder in [*(by_id[name] for name in dict.fromkeys(named) if name in by_id), page]:
        ordered |= dict.fromkeys([holder, *holder.iterfind(".//{*}TextRegion")])
    return [element for element in ordered if _name(element) not in ("Page", "TextLine")]


def _named(group: Element) -> Iterator[str]:
    """The regions that a group of the reading order refers to."""
    for member in sorted(group, key=_index):
        yield from _named(member)
        if name := member.get("regionRef"):
            yield name


def _line_text(line: Element) -> str | None:
    words = filter(None, map(_main_text, line.iterfind("{*}Word")))
    return _main_text(line) or " ".join(words) or _main_text(line)


def _main_text(element: Element) -> str | None:
    """Of several transcriptions, PAGE takes the one with the lowest index for the main one."""
    main = min(element.iterfind("{*}TextEquiv"), key=_index, default=None)
    return (
        None if main is None else main.findtext("{*}Unicode") or main.findtext("{*}PlainText", "")
    )


def _index(element: Element) -> int:
    return int(element.get("index", "0"))


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _stem(image: str) -> str:
    return PureWindowsPath(image.strip()).stem  # It takes both kinds of slash.
