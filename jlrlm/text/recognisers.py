"""Opening a recogniser of transformers, by name or folder. A model's own code is never run."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jlrlm.errors import InputError, JlrlmError, SettingError, import_extra, notice, suggest
from jlrlm.text.files import PathLike

EXTRA = "transcribe"


def load_tokenizer(name_or_folder: PathLike, language: str | None = None) -> Any:
    """A recogniser's tokenizer. `language` picks one of its alphabets, if it has several."""
    tokenizer = load_part("AutoTokenizer", name_or_folder)
    if language is None:
        return tokenizer
    name = os.fspath(name_or_folder)
    if not getattr(tokenizer, "target_lang", None):
        notice(f"{name} has only one alphabet, so the language {language!r} has no effect.")
    elif language in tokenizer.vocab:
        return load_part("AutoTokenizer", name, target_lang=language)
    else:
        raise SettingError(
            f"{name} has no language {language!r}. {suggest(language, tokenizer.vocab)}"
        )
    return tokenizer


def load_part(class_name: str, name_or_folder: PathLike, **options: Any) -> Any:
    """What the class of that name in transformers loads from a recogniser."""
    loader = getattr(import_extra("transformers", EXTRA), class_name)
    with loading(name_or_folder):
        return loader.from_pretrained(os.fspath(name_or_folder), trust_remote_code=False, **options)


@contextmanager
def quietly() -> Iterator[None]:
    """Keep back transformers' remarks, which are for those who train a model."""
    logging = import_extra("transformers", EXTRA).logging
    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)


@contextmanager
def loading(name_or_folder: PathLike) -> Iterator[None]:
    """Turn a failure to load a recogniser into one message."""
    name = os.fspath(name_or_folder)
    try:
        with quietly():
            yield
    except (JlrlmError, MemoryError):
        raise
    except Exception as error:  # The hub, safetensors, tokenizers and PyTorch each have their own.
        if "trust_remote_code" in str(error):
            raise InputError(
                f"The recogniser {name} needs code of its own, which is never run. Run it "
                f"yourself, save its posteriors, and give those to jlrlm decode."
            ) from None
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise InputError(
            f"The recogniser {name} cannot be loaded ({reason:.200}). Check its spelling: it must "
            f"be a model's name on Hugging Face, or a folder that save_pretrained wrote."
        ) from None
