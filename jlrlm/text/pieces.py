"""Subwords, by SentencePiece (Kudo and Richardson, 2018). A model is kept as its file's bytes."""

import functools
import io
from collections.abc import Iterable
from typing import Any

from jlrlm.errors import InputError, SettingError, import_extra


@functools.lru_cache(maxsize=8)
def processor(model: bytes) -> Any:
    return import_extra("sentencepiece", "subwords").SentencePieceProcessor(model_proto=model)


def piece_ids(model: bytes) -> dict[str, int]:
    """The pieces that text can be split into."""
    pieces = processor(model)
    usable = (n for n in range(len(pieces)) if not (pieces.is_control(n) or pieces.is_unknown(n)))
    return {pieces.id_to_piece(number): number for number in usable}


def inside_word(letters: str, model: bytes) -> list[str]:
    """The pieces of letters that go on from earlier ones, and so have no mark of a word's start."""
    encode = functools.partial(processor(model).encode, out_type=str)
    stranger = "\ue000"  # For private use, so that no piece has it.
    return encode(stranger + letters)[len(encode(stranger)) :]


def checked(model: bytes, name: str) -> bytes:
    try:
        is_model = bool(model) and len(processor(model)) > 0
    except RuntimeError:
        is_model = False
    if not is_model:
        raise InputError(
            f"{name} is not a SentencePiece model. Give its .model file, or a number of pieces."
        )
    return model


def learn(sentences: Iterable[str], size: int) -> bytes:
    """A unigram model of at most `size` pieces that covers every character and changes none."""
    model = io.BytesIO()
    try:
        import_extra("sentencepiece", "subwords").SentencePieceTrainer.train(
            sentence_iterator=iter(sentences),
            model_writer=model,
            vocab_size=size,
            hard_vocab_limit=False,
            character_coverage=1.0,
            normalization_rule_name="identity",
            max_sentence_length=1 << 30,
            num_threads=1,
            minloglevel=2,
        )
    except (RuntimeError, ValueError) as error:
        raise SettingError(
            f"{size} pieces cannot be learned from this text. Ask for more than it has distinct "
            f"characters. SentencePiece says: {str(error).rpartition(']')[2].strip():.200}"
        ) from None
    return model.getvalue()
