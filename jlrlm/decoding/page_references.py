"""References from PAGE and ALTO files: which of their lines each utterance's name means."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePath

from jlrlm.errors import InputError
from jlrlm.text.files import PathLike, plain_suffix
from jlrlm.text.lines import Lines
from jlrlm.text.page_xml import is_page_xml, text_lines

_IMAGE_SUFFIX = re.compile(r"\.(png|jpe?g|tiff?|bmp|pgm|webp)$", re.IGNORECASE)
_SEPARATORS = re.compile(r"[-_./\\: ]+")


def pages_in(folder: PathLike, encoding: str | None) -> Iterator[Lines]:
    """A folder's pages. An export holds other XML too, such as `mets.xml`."""
    files = (f for f in sorted(Path(folder).iterdir()) if plain_suffix(f) == ".xml")
    pages = filter(is_page_xml, (Lines(file, encoding) for file in files if file.name[0] != "."))
    if (first := next(pages, None)) is None:
        raise InputError(
            f"{folder} is a folder with no PAGE or ALTO files. Name the file of references."
        )
    yield first
    yield from pages


def page_entries(pages: Iterable[Lines], names: Iterable[str]) -> Iterator[tuple[str, str, str]]:
    """The place, the name and the text of each line that one of `names` means.

    A name is the page's and the line's id, perhaps with the region's id between them; or the
    line's id alone. The page is called as its file or its image is. Other lines are passed over.
    """
    by_key = defaultdict(list)
    for page in pages:
        stem = PurePath(re.sub(r"(?i)\.xml(\.\w+)?$", "", page.name)).name
        for line in filter(lambda line: line.id, text_lines(page)):
            keys = {_key(line.id)}
            for own in (stem, line.image):
                keys |= {_key(f"{own} {line.id}"), _key(f"{own} {line.region} {line.id}")}
            for key in keys:
                by_key[key].append((f"{page.name}, line {line.id!r:.60}", line.text))
    for name in names:
        folders = _IMAGE_SUFFIX.sub("", name).replace("\\", "/").split("/")
        tails = (_key("/".join(folders[start:])) for start in range(len(folders)))
        if not (lines := next((by_key[key] for key in tails if key in by_key), None)):
            raise InputError(
                f"Utterance {name!r} is no transcribed line of the pages. Name each utterance by "
                f"its page and its line's id, as in letter-1_r1l2."
            )
        yield from ((place, name, text) for place, text in lines)


def _key(name: str) -> str:
    return _SEPARATORS.sub("_", name).strip("_")
