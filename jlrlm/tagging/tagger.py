"""`Tagger`, which joins a CRF to its features and to files, and `load`."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jlrlm.core import model_file
from jlrlm.core.model_file import State, nest, unnest
from jlrlm.errors import InputError, SettingError, notice
from jlrlm.tagging.accuracy import Accuracy, compare
from jlrlm.tagging.features import FEATURE_SETS, Extractor
from jlrlm.tagging.layout import Conventions, Request
from jlrlm.tagging.text import Tagged, TaggedFile, TaggedText, Tokens, read_tagged, read_tokens
from jlrlm.text.files import PathLike, display_name, writing_text

if TYPE_CHECKING:
    from jlrlm.tagging.model import Crf, Embeddings

FAMILY = "tagger"
CUSTOM = "custom"  # In place of a feature set's name.
SENTENCES_AT_ONCE = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Tagger:
    """Gives each token of a sentence a label. Make one with `train` or `load`.

    A sentence is a list of tokens, or a string. A string is split at its spaces or, if every
    training token was one character, into its characters.
    """

    crf: "Crf"
    extractor: Extractor
    conventions: Conventions
    summary: Mapping[str, Any]  # Of its training, as JSON values.

    def __repr__(self) -> str:
        return f"<Tagger {self.summary['model']}: {len(self.labels)} labels>"

    @property
    def labels(self) -> tuple[str, ...]:
        return self.crf.labels

    def tag(self, sentences: Iterable[Tokens]) -> list[list[str]]:
        """The likeliest sequence of labels for each sentence."""
        paths = self._infer(self.crf.best_labels, sentences, np.zeros(0, int))
        return [[self.labels[label] for label in path.tolist()] for path in paths]

    def marginals(self, sentences: Iterable[Tokens]) -> list[Float[np.ndarray, "tokens labels"]]:
        """For each sentence, the probability of each of `labels` at each token."""
        return list(self._infer(self.crf.marginals, sentences, np.zeros((0, len(self.labels)))))

    def evaluate(self, tagged: Tagged, **layout: Any) -> Accuracy:
        """Compare with the right tags. `tagged` and `layout` are as for `train`."""
        text = self._read_tagged(tagged, layout)
        result = compare(text.tags, self.tag(text.sentences), self.labels)
        if result.unseen > result.tokens / 2:
            notice("Most of these tags are not the tagger's. Check --tag-column.")
        return result

    def tag_file(self, path: PathLike, output: PathLike, **layout: Any) -> None:
        """Copy a file with new tags; one without tags gains a column of them.

        In a table for a spreadsheet, a cell that would be a formula follows an apostrophe.
        """
        file = self._open(path, layout)
        content = file.with_tags(self.tag(sentence.tokens for sentence in file.sentences))
        with writing_text(output) as stream:
            stream.write(content)

    def read(self, path: PathLike, **layout: Any) -> list[list[str]]:
        """The tokens of each sentence in a file, tagged or not."""
        return [sentence.tokens for sentence in self._open(path, layout).sentences]

    def embeddings(self, space: str = "labels") -> "Embeddings":
        """Names and vectors of the "labels", of labels as "previous" ones, or of the "features"."""
        from jlrlm.tagging.model import embed

        return embed(self.crf, space)

    def info(self) -> dict[str, Any]:
        """Its sizes, ranks and training, as JSON values."""
        return {**self.summary, **self.crf.sizes()}

    def save(self, path: PathLike) -> None:
        model, arrays = self.crf.to_state()
        conventions = {
            name: value for name, value in self.conventions._asdict().items() if name != "labels"
        }
        header = {"family": FAMILY, "model": model, "reading": conventions, "summary": self.summary}
        model_file.write_model(path, State(header, nest("model", arrays)), _restored)

    def _read_tagged(self, tagged: Tagged, layout: Mapping[str, Any]) -> TaggedText:
        return read_tagged(tagged, Request(**layout, conventions=self.conventions))

    def _open(self, path: PathLike, layout: Mapping[str, Any]) -> TaggedFile:
        return TaggedFile(path, Request(**layout, needs_tags=False, conventions=self.conventions))

    def _infer(
        self,
        by_token: Callable[[Any, np.ndarray], np.ndarray],
        sentences: Iterable[Tokens],
        nothing: np.ndarray,
    ) -> Iterator[np.ndarray]:
        remaining = iter(read_tokens(sentences, self.conventions.has_letters))
        while chunk := list(islice(remaining, SENTENCES_AT_ONCE)):
            lengths = np.array([len(tokens) for tokens in chunk])
            results = nothing
            if full := list(filter(None, chunk)):
                design = self.crf.index.design(self.extractor, full)
                results = by_token(design, lengths[lengths > 0])
            yield from np.split(results, np.cumsum(lengths)[:-1])


def load(path: PathLike, *, features: Extractor | None = None) -> Tagger:
    """Open a saved tagger. A model file holds no code, so custom `features` must be given again."""
    with model_file.opening(path, FAMILY) as state:
        summary = state.header["summary"]
        extractor = _extractor(summary["feature_set"], features, display_name(path))
        crf, conventions = _restored(state)
        return Tagger(crf, extractor, conventions, summary)


def _restored(state: State) -> tuple["Crf", Conventions]:
    from jlrlm.tagging.model import Crf  # Imports JAX.

    crf = Crf.from_state(State(state.header["model"], unnest("model", state.arrays)))
    return crf, Conventions(crf.labels, **state.header["reading"])


def _extractor(saved: str, custom: Extractor | None, name: str) -> Extractor:
    if saved == CUSTOM:
        if custom is None:
            raise SettingError(
                f"{name} was trained with a feature function of its own. Open it in Python: "
                f"tagging.load(path, features=that_function)."
            )
        return custom
    if custom is not None:
        raise SettingError(f"{name} has the feature set {saved!r}. Leave 'features' out.")
    if saved not in FEATURE_SETS:
        raise InputError(f"{name} needs the feature set {saved!r}. Upgrade jlrlm.")
    return FEATURE_SETS[saved]
