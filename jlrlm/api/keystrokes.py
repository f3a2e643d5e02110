"""`keystrokes`: how much typing a model's completions save."""

from jlrlm.api.language_model import LanguageModel, encoder_for, full_model
from jlrlm.errors import SettingError, check_whole
from jlrlm.inference.keystrokes import Keystrokes, count_keystrokes
from jlrlm.text.reading import FILES, no_text
from jlrlm.text.records import Reader, Text

SUGGESTIONS = 3  # As on a phone's keyboard.


def keystrokes(
    lm: LanguageModel,
    text: Text,
    suggestions: int = SUGGESTIONS,
    *,
    documents: str = FILES,
    format: str | None = None,
    text_column: str | None = None,
    encoding: str | None = None,
) -> Keystrokes:
    """Type a text, taking each word as soon as it is among the `suggestions` that `predict` gives.

    Args:
        documents: What a cache reads as one: "files", "paragraphs", "lines", or a column's name.

    Examples:
        >>> import jlrlm
        >>> keystrokes(jlrlm.train(["red fox", "red hen"], model="kn"), ["red hen"], 1)
        Keystrokes(unaided=8, aided=3)
    """
    check_whole("The number of suggestions", suggestions, 1, 1000)
    if lm.tokenizer.unit != "words":
        raise SettingError(
            f"A model of {lm.tokenizer.unit} does not suggest whole words. Use a model of words."
        )
    records = Reader(format, text_column, encoding).records(text)
    corpora = (chunk.corpus for chunk in encoder_for(lm, documents).chunks(records, blanks=False))
    counted = count_keystrokes(full_model(lm, is_open=lm.cache is not None), corpora, suggestions)
    if not counted.unaided:
        raise no_text(text)
    return counted
