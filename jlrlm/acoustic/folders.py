"""Finding audio files in folders, and the alignment that belongs to each."""

import os
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from jlrlm.errors import InputError, notice
from jlrlm.formats import alignments, audio
from jlrlm.formats.alignments import Segment
from jlrlm.formats.files import PathLike


class Files(NamedTuple):
    name: str
    audio: Path
    alignment: Path | None = None
    segments: list[Segment] | None = None  # Its part of a CTM, which may serve many.


def find_audio(paths: list[Path]) -> list[Files]:
    """Each file once, named by its path below the folder that holds them all."""
    found: dict[Path, Path] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: there is no such file or folder. Check its name.")
        if path.suffix.lower() in alignments.SUFFIXES and path.is_file():
            raise InputError(f"{path} is an alignment. Name its audio file, or their folder.")
        inside = [path]
        if path.is_dir():
            inside = [file for file in _walk(path) if file.suffix.lower() in audio.SUFFIXES]
        if not inside:
            raise InputError(f"{path} holds no audio. Give files in {', '.join(audio.SUFFIXES)}.")
        found |= {Path(os.path.normpath(file.absolute())): file for file in inside}
    root = os.path.commonpath([file.parent for file in found]) if found else ""
    named: dict[str, Files] = {}
    for whole, file in found.items():
        name = "_".join(whole.relative_to(root).with_suffix("").as_posix().split())
        if name in named:
            raise InputError(f"{named[name].audio} and {file} are both {name!r}. Leave one out.")
        named[name] = Files(name, file)
    return list(named.values())


def with_alignments(
    files: list[Files], folder: PathLike | None, encoding: str | None = None
) -> list[Files]:
    """Those that have an alignment of the same name, beside them or anywhere below `folder`.

    In a CTM, which `folder` may also be, each recording has a name of its own.
    """

    def key(parent: Path, name: str) -> tuple[Path | None, str]:
        return parent if folder is None else None, name.casefold()

    namesakes: dict[object, list[tuple[Path, list[Segment] | None]]] = defaultdict(list)
    for path in _alignment_files(files, folder):
        if path.suffix.lower() in alignments.ONE_RECORDING:
            namesakes[key(path.parent, path.stem)].append((path, None))
            continue
        for name, segments in (recordings := alignments.read_ctm(path, encoding)).items():
            for own in {name, path.stem} if len(recordings) == 1 else {name}:
                namesakes[key(path.parent, own)].append((path, segments))
    paired, lacking = dict[tuple[Path, int], Files](), []
    for file in files:
        # Kaldi's recipes join the speaker's folder to the file's name.
        names = [file.audio.stem, *(f"{file.audio.parent.name}{m}{file.audio.stem}" for m in "_-")]
        if not (
            found := next(filter(None, (namesakes[key(file.audio.parent, n)] for n in names)), [])
        ):
            lacking.append(file.audio)
            continue
        best, chosen = min(found, key=lambda pair: _distance(pair[0], file.audio))
        if other := paired.get((best, id(chosen))):
            raise InputError(
                f"{best} is the nearest alignment to both {other.audio} and {file.audio}. "
                f"Give each its own, or leave one of them out."
            )
        paired[best, id(chosen)] = file._replace(alignment=best, segments=chosen)
    if not paired:
        raise InputError(
            f"{lacking[0]} has no alignment. Put a .phn, .TextGrid, .lab or .ctm file of the same "
            f"name beside it, or give --alignments their folder, or a CTM that names it."
        )
    if lacking:
        notice(f"Left out for want of an alignment: {len(lacking):,}, such as {lacking[0]}.")
    return list(paired.values())


def _alignment_files(files: list[Files], folder: PathLike | None) -> list[Path]:
    if folder is None:
        paths = sorted(
            path for parent in {f.audio.parent for f in files} for path in parent.iterdir()
        )
    elif Path(folder).is_dir():
        paths = _walk(Path(folder))
    elif Path(folder).suffix.lower() in alignments.ONE_RECORDING:
        raise InputError(f"{folder} is no folder. Name the one that has the alignments, or a CTM.")
    else:
        return [Path(folder)]
    return [path for path in paths if path.suffix.lower() in alignments.SUFFIXES]


def _walk(folder: Path) -> list[Path]:
    """Every file below, through links, but for hidden ones such as macOS leaves."""
    found, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        is_new = (real := os.path.realpath(parent)) not in seen
        seen.add(real)
        folders[:] = sorted(name for name in folders if is_new and not name.startswith("."))
        found += [Path(parent, name) for name in sorted(names) if is_new and name[0] != "."]
    return found


def _distance(alignment: Path, sound: Path) -> tuple[int, int]:
    """Least for the alignment whose folders are named most like the audio's."""
    pairs = zip(*(path.absolute().parent.parts[::-1] for path in (alignment, sound)), strict=False)
    shared = [*(ours == theirs for ours, theirs in pairs), False].index(False)
    return -shared, [*alignments.SUFFIXES, alignment.suffix.lower()].index(alignment.suffix.lower())
