import numpy as np
import pytest
import sentencepiece

import jlrlm
from tests.support import story

TEXT, TEST = story(200, seed=0), [*story(10, seed=1), "n1 \u4e2d <unk>"]


@pytest.fixture(scope="module")
def lm():
    return jlrlm.train(iter(TEXT), model="kn", order=6, tokens=40)


def test_learned_pieces_travel_inside_the_model_file(lm, tmp_path):
    lm.save(tmp_path / "lm.jlm")
    loaded = jlrlm.load(tmp_path / "lm.jlm")
    assert 20 < len(loaded.vocabulary) <= 40
    np.testing.assert_array_equal(loaded.score(TEST), lm.score(TEST))
    assert loaded.evaluate(TEST).unknown == 2
    assert loaded.sample(opening="d0 n12", seed=0)[0].startswith("d0 n12")


def test_a_users_own_model_splits_text_and_reads_the_arpa_file(lm, tmp_path):
    (tmp_path / "own.model").write_bytes(lm.tokenizer.pieces)
    own = jlrlm.train(TEXT, model="kn", order=6, tokens=tmp_path / "own.model")
    pieces = sentencepiece.SentencePieceProcessor(model_file=str(tmp_path / "own.model"))
    assert next(own.score_tokens(TEST)).tokens[:-1] == pieces.encode(TEST[0], out_type=str)
    own.export(tmp_path / "a")
    table = jlrlm.load(tmp_path / "a", tokens=tmp_path / "own.model")
    np.testing.assert_allclose(table.score(TEST), lm.score(TEST), atol=1e-4)
    own.export(tmp_path / "a", decoder="nemo")
    assert (
        chr(100 + pieces.piece_to_id(own.vocabulary[3])) == jlrlm.load(tmp_path / "a").vocabulary[3]
    )


def test_too_few_pieces_or_another_file_is_refused(tmp_path):
    with pytest.raises(jlrlm.SettingError, match="5 pieces cannot be learned"):
        jlrlm.train(TEXT, tokens=5)
    (tmp_path / "a.model").write_text("words")
    with pytest.raises(jlrlm.InputError, match="not a SentencePiece model"):
        jlrlm.train(TEXT, tokens=tmp_path / "a.model")
