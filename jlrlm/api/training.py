"""`train`: from text to a model, and the evidence that it beats Kneser-Ney."""

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from jlrlm.api.families import family_named
from jlrlm.api.language_model import LanguageModel
from jlrlm.api.storage import Summary
from jlrlm.core.ngrams import HIGHEST_ORDER
from jlrlm.errors import InputError, SettingError, check_whole, notice
from jlrlm.inference.scoring import UnknownWords, learned_unknown_penalty
from jlrlm.models import limits, tuning
from jlrlm.models.checkpoints import Checkpoints
from jlrlm.models.task import Progress, Task, Untrained, silent
from jlrlm.models.training import Plan
from jlrlm.runtime.hosts import is_first_process
from jlrlm.runtime.memory import memory_limit
from jlrlm.text.alphabet_files import Labels, Listing
from jlrlm.text.corpus import Corpus
from jlrlm.text.factors import Columns, Labeller, check_factor
from jlrlm.text.files import PathLike
from jlrlm.text.history_features import HistoryFeature
from jlrlm.text.reading import FILES, no_text, read_corpus
from jlrlm.text.records import Reader, Record, Text
from jlrlm.text.spellings import are_composed
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.tokenizer_choice import lowercase_for, tokenizer_for
from jlrlm.text.vocabulary import VocabularyRule
from jlrlm.text.word_features import Source, feature_sources
from jlrlm.text.word_lists import read_word_list

RESUMING = ("slr", "plre")
_log = logging.getLogger("jlrlm")


def train(
    text: Text,
    *,
    model: str = "slr",
    order: int = 3,
    dev: Text | None = None,
    tune: bool = False,
    budget: int | str | None = None,
    seed: int = 0,
    settings: Mapping[str, object] | None = None,
    cache: bool = False,
    documents: str = FILES,
    factors: str | Sequence[str] = (),
    features: Source | Iterable[Source] = (),
    vectors: PathLike | None = None,
    history_features: Iterable[HistoryFeature] = (),
    weight_column: str | None = None,
    weights: Mapping[str, float] | None = None,
    tokens: int | PathLike = "words",
    lowercase: bool | str = False,
    nfc: bool = True,
    alphabet: Labels | None = None,
    blank: int | str | None = None,
    gap: str | None = None,
    numbers: str | None = None,
    vocab: PathLike | Iterable[str] | None = None,
    vocab_size: int | None = None,
    min_count: int | None = None,
    format: str | None = None,
    text_column: str | None = None,
    encoding: str | None = None,
    checkpoints: PathLike | None = None,
    checkpoint_seconds: float = 120,
    progress: Progress | None = None,
) -> LanguageModel:
    """Train a language model.

    Args:
        text: A path, a list of paths, or any iterable of sentences, token lists or rows.
        model: The family; `jlrlm models` lists them.
        order: The length of the longest n-grams, from 1 to 20.
        dev: Held-out text, for choosing settings and for the summary. Without it, a first model
            is judged on blocks set aside from `text`, and the final one learns those too.
        tune: Whether to search the settings on held-out text.
        budget: For that search, a number of trials or a time such as "10m". It implies `tune`.
        seed: The same seed gives the same model.
        settings: The family's settings, by name. Tuning leaves these as they are.
        cache: Whether to add a cache, which remembers the document. It is fitted on the held-out
            text, whose lines must be in their original order.
        documents: What the cache reads as one: "files", "paragraphs", "lines", or a column's name.
        factors: Columns of the table that label each row, such as its topic or speaker.
        features: Of words: "affixes", "morfessor", a table's path, a function from a word to the
            names of its features, or a list of these.
        vectors: A file of word vectors, whose clusters become features too.
        history_features: Your own features of the words before, such as a skip-bigram.
        weight_column: A column that says how much each row counts.
        weights: How much the rows of a value count, as in `{"genre=humor": 3}`.
        tokens: "words", "chars", a SentencePiece model file, or a number of pieces to learn.
        lowercase: Whether to lower-case all text, now and when scoring. Turkish text keeps the
            dotted and the dotless i apart, and so does any text with "turkish".
        nfc: Whether to bring all text to Unicode's composed form, and to drop invisible characters
            from words, now and when scoring.
        alphabet: A recogniser's labels, or their file. All text is rewritten as it would spell it,
            now and when scoring.
        blank: Of the `alphabet`, as for `Decoder`. It is saved with the model, as `gap` is.
        gap: The `alphabet`'s label between words, if it has no usual name.
        numbers: A language, such as "en", in which to write digits as words, now and when scoring.
        vocab: A word list, or a file with one word a line. Other words become `<unk>`.
        vocab_size: Keep only this many of the commonest words.
        min_count: Keep only the words seen this often.
        format: "text", "tsv", "csv", "jsonl", "conllu", "kaldi", "trn" or "xml" (PAGE or ALTO),
            if a name does not tell.
        text_column: The column of a table that holds the text, if it is not "text".
        encoding: Of files without a byte-order mark, if it is not UTF-8.
        checkpoints: A folder to keep progress in, from which the same call goes on after a kill.
        checkpoint_seconds: The time between checkpoints.
        progress: Wraps each long loop; pass `tqdm` to see progress bars.

    Examples:
        >>> lm = train(["red fox", "red hen"], model="kn", order=2)
        >>> lm.score(["red fox"]).round(6)
        array([-0.864867])
    """
    family = family_named(model)
    changes = settings or {}
    start = family.settings().updated(changes)
    check_whole("The order", order, 1, HIGHEST_ORDER)
    check_whole("The seed", seed, 0)
    tuning_budget = tuning.Budget.requested(tune, budget)
    if tuning_budget and not any(setting.steps for setting in start.declared().values()):
        notice(f"The {model} model has no settings to tune.")
        tuning_budget = None
    names = factors.split(",") if isinstance(factors, str) else factors or ()
    distinct_names = tuple(dict.fromkeys(filter(None, map(str.strip, names))))
    columns = Columns(distinct_names, weight_column, weights or {})
    of_history = HistoryFeature.listed(history_features)
    has_features = bool(features or vectors or of_history)
    if (columns.are_wanted or has_features) and not family.takes_factors:
        raise SettingError(
            f"The {model} model takes no factors, weights or features. Use --model slr."
        )
    for name, _ in start.overrides:
        check_factor(name.partition(".")[2], columns.factors)
    kept = Checkpoints.at(checkpoints, checkpoint_seconds, writes=is_first_process())
    if checkpoints is not None and model not in RESUMING:
        notice(f"The {model} model keeps no checkpoints: a run that is killed starts again.")
    reader = Reader(format, text_column, encoding)
    records: Iterable[Record] = reader.records(text)
    if lowercase and not isinstance(lowercase, str) and alphabet is None:
        lowercase, records = lowercase_for(records)
    if str(tokens).isdecimal() or alphabet is not None:  # These read the text before counting does.
        records = list(records)
        if not any(Tokenizer().split(record.text) for record in records):
            raise no_text(text)
    listing = None if alphabet is None else Listing.read(alphabet, blank, gap)
    tokenizer = tokenizer_for(tokens, lowercase, nfc, records, listing, numbers)
    word_list: Collection[str] | None = tokenizer.piece_ids
    if vocab is not None:
        tokenizer, word_list = _with_word_list(tokenizer, vocab, encoding)
    rule = VocabularyRule(vocab_size, min_count, tuple(word_list) if word_list else None)

    read = partial(read_corpus, documents=documents if cache else None, memory=memory_limit())
    corpus = read(records, tokenizer, columns, source=text).restricted(rule)
    if vocab is not None:
        _check_coverage(corpus)
    dev_corpus = None
    if dev is not None:
        dev_corpus = read(reader.records(dev), tokenizer, Labeller(corpus.scopes, {}), source=dev)
        dev_corpus = dev_corpus.with_vocabulary(corpus.vocabulary)
    sentences, words = corpus.num_sentences, len(corpus) - corpus.num_sentences
    _log.info(
        f"Read {sentences:,} sentences, {words:,} {tokenizer.unit}; "
        f"vocabulary {len(corpus.vocabulary):,}"
    )
    start = start.for_text(corpus, order, tokenizer.unit, has_features=bool(features or vectors))
    limits.check_memory(start, corpus, order)

    sources = feature_sources(features, vectors, corpus.vocabulary, tokenizer, encoding, seed)
    progress = progress or silent
    task = Task(corpus, int(order), dev_corpus, int(seed), progress, sources, kept, of_history)
    if isinstance(model, Untrained):
        fit = family.untrained(task, start.resolved(len(corpus)))
        summary = Summary(sentences, words, int(seed), fit.settings.values(), None)
        return LanguageModel(str(model), fit.model, tokenizer, summary)
    plan = Plan(family.fit, start, tuning_budget, frozenset(changes), with_cache=cache)
    fit, comparison, fitted = plan.run(task, rule, needs_dev=family.needs_dev)
    if fit.remark:
        notice(fit.remark)
    fitted_cache, gain = fitted or (None, None)
    summary = Summary(sentences, words, int(seed), fit.settings.values(), comparison, gain)
    penalty = learned_unknown_penalty(corpus)
    return LanguageModel(
        model, fit.model, tokenizer, summary, cache=fitted_cache, unknown_penalty=penalty
    )


def _with_word_list(
    tokenizer: Tokenizer, vocab: PathLike | Iterable[str], encoding: str | None
) -> tuple[Tokenizer, tuple[str, ...]]:
    """A list of characters or pieces that has accents apart needs text that is not composed."""
    if tokenizer.unit == "words":
        return tokenizer, read_word_list(vocab, tokenizer, encoding)
    listed = read_word_list(vocab, replace(tokenizer, nfc=False), encoding)
    return replace(tokenizer, nfc=tokenizer.nfc and are_composed(listed)), listed


def _check_coverage(corpus: Corpus) -> None:
    tally = UnknownWords(corpus.vocabulary)
    tally.add(corpus)
    unlisted = f"{tally.unknown / tally.words:.0%} of the text is outside the word list"
    if tally.case:
        raise InputError(
            f"{unlisted}, whose words are in {tally.case} case. Give --lowercase, which applies "
            f"to both."
        )
    if 2 * tally.unknown > tally.words:
        notice(f"{unlisted}, and counts as <unk>.")
