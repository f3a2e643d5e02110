import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jlrlm.errors import SettingError
from jlrlm.text import fields, held_out
from jlrlm.text.corpus import Corpus, Histories
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import EOS, UNK, Vocabulary, VocabularyRule
from tests.support import corpus_of, story

sentences = st.lists(st.lists(st.sampled_from("abcde"), max_size=6), min_size=1, max_size=6)


@given(sentences, st.integers(0, 5), st.booleans())
def test_histories_equal_slices_of_the_padded_sentences(text, window, bos):
    corpus = Corpus.encode(text, Vocabulary.of("abc"))
    spelling = [*corpus.vocabulary, *corpus.novel, None]
    expected = []
    for sentence in text:
        padded = [None] * window + ["<s>" if bos else None] + sentence
        expected += [padded[end + 1 : end + 1 + window] for end in range(len(sentence) + 1)]
    found = corpus.histories(window, bos=bos).words
    assert [[spelling[word] for word in row] for row in found] == expected


@given(st.lists(st.lists(st.integers(-1, 2), min_size=2, max_size=2), max_size=20))
def test_distinct_histories_rebuild_the_batch(rows):
    histories = Histories.of(np.array(rows, np.int32).reshape(-1, 2))
    distinct, which = histories.distinct()
    assert len(distinct.words) == len(set(map(tuple, rows)))
    assert distinct.words[which].tolist() == rows


def test_a_mark_inside_a_sentence_is_an_unknown_word():
    corpus = Corpus.collect([[["a", "</s>", "<s>", "b"]]])
    assert corpus.ids.tolist() == [3, UNK, UNK, 4, EOS]


@pytest.mark.parametrize(
    ("rule", "kept"),
    [
        (VocabularyRule(), "c a b d"),
        (VocabularyRule(size=2), "c a"),
        (VocabularyRule(min_count=2), "c a b"),
        (VocabularyRule(word_list=("z", "b")), "b z"),
        (VocabularyRule(word_list=("z", "b", "d"), min_count=2), "b"),
    ],
)
def test_the_vocabulary_follows_its_rule(rule, kept):
    corpus = corpus_of(["d b b a a c c c"]).restricted(rule)
    assert corpus.vocabulary.words == ("<unk>", "<s>", "</s>", *kept.split())


def test_a_rule_that_leaves_no_word_is_refused():
    with pytest.raises(SettingError, match="Lower the minimum count"):
        corpus_of(["a b"]).restricted(VocabularyRule(min_count=5))


@given(st.text(), st.sampled_from(["words", "chars"]))
def test_tokens_hold_no_space_and_survive_joining(text, unit):
    tokenizer = Tokenizer(unit)
    tokens = tokenizer.split(text)
    assert all(token.split() == [token] for token in tokens)
    assert tokenizer.join(tokens) == " ".join(text.split())


def test_held_out_text_is_a_tenth_in_blocks_of_whole_sentences():
    corpus = corpus_of([f"s{number} x y z" for number in range(4000)])
    train, held, _ = held_out.split(corpus)
    assert len(train) + len(held) == len(corpus)
    assert len(held) == pytest.approx(len(corpus) / 10, rel=0.02)
    numbers = [int(held.vocabulary[word][1:]) for word in held.ids[held.bounds[:-1]]]
    assert (np.diff(numbers) > 1).sum() + 1 == 10


def test_one_long_line_is_cut_to_hold_text_out():
    train, held, _ = held_out.split(corpus_of([" ".join(story(500, seed=0))]))
    assert 8 < len(train) / len(held) < 10
    assert train.ids[-1] == held.ids[-1] == EOS


@given(
    st.lists(
        st.text("aB\u00e9\u03a3 \t\n\u00a0\u2028\x1c", max_size=30)
        | st.just("x" * 24 + " " + "x" * 25),
        min_size=1,
    ),
    st.booleans(),
)
def test_the_fast_splitter_agrees_with_the_plain_one(lines, lowercase):
    tokenizer = Tokenizer(lowercase=lowercase)
    fast = Corpus.collect([tokenizer.split_many(lines)] * 2)
    plain = Corpus.collect([list(map(tokenizer.split, lines))] * 2)
    assert (fast.vocabulary, fast.ids.tolist()) == (plain.vocabulary, plain.ids.tolist())


def test_words_that_share_a_slot_keep_their_own_ids(monkeypatch):
    monkeypatch.setattr(fields, "_SLOT_BITS", 2)
    number, words = fields.Numbering(int), [*range(3000), *range(3000)]
    for _ in range(2):
        assert number(fields.Fields.split(" ".join(map(str, words)))).tolist() == words
