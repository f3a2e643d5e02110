"""The evaluation corpora, found under a folder that the user names. See docs/experiments.md."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from experiments.downloads import FILES
from jlrlm.errors import InputError
from jlrlm.text.records import Reader

FILE_NAMES = ("{}.txt", "lm-{}.txt", "{}.ref.tsv", "{}.tsv", "{}.conllu")
UNKNOWN_FOR_KENLM = "UNKWORD"  # lmplz refuses a literal <unk>.


@dataclass(frozen=True)
class Dataset:
    """Named by its folder. `ami-100k` is a training size; `ami-100k-5k` fixes the vocabulary."""

    root: Path
    name: str

    @property
    def folder(self) -> Path:
        return self.root / self.name.split("-")[0]

    @property
    def word_list(self) -> Path | None:
        return self.folder / "vocab-5k.txt" if self.name.endswith("-5k") else None

    def path(self, split: str) -> Path:
        size = self.name.split("-")[1:2] if split == "train" else []
        stem = "-".join([split, *size])
        names = [form.format(stem) for form in FILE_NAMES]
        for name in names:
            for path in (self.folder / name, self.folder / f"{name}.gz"):
                if path.exists():
                    return path
        advice = "Add --download, or see" if self.folder.name in FILES else "See"
        raise InputError(f"{self.folder} has no {names[0]}. {advice} docs/experiments.md.")

    def lines(self, split: str) -> Iterator[str]:
        return (str(record.text) for record in Reader().records(self.path(split)))

    def for_kenlm(self, split: str, scratch: Path) -> Path:
        """A plain copy, in which unknown words are an ordinary word."""
        listed = set(self.word_list.read_text("utf-8").split()) if self.word_list else None

        def spell(word: str) -> str:
            is_known = word != "<unk>" and (listed is None or word in listed)
            return word if is_known else UNKNOWN_FOR_KENLM

        path = scratch / f"{self.name}.{split}.txt"
        if not path.exists():
            lines = (" ".join(map(spell, line.split())) + "\n" for line in self.lines(split))
            path.write_text("".join(lines), "utf-8")
        return path
