"""Reading text a token at a time, for searches that extend many hypotheses at once."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.backoff import BackoffModel
from jlrlm.core.model import Model
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import BOS, NOTHING

States = Int[np.ndarray, "batch _width"]
Tokens = Int[np.ndarray, " batch"]


class Automaton(Protocol):
    """A model whose state is a row of integers. Equal states predict alike."""

    def start(self, count: int) -> States:
        """The states at the start of a sentence."""

    def advance(self, states: States, tokens: Tokens) -> tuple[States, Float[np.ndarray, " batch"]]:
        """The state after each token, and the token's log probability."""


def automaton_of(model: Model, values: Int[np.ndarray, "1 active"]) -> Automaton:
    if isinstance(model, BackoffModel) and all((rows >= 0).all() for rows in model.index.suffixes):
        return BackoffAutomaton.of(model)
    return WindowAutomaton(model, values)


@dataclass(frozen=True, eq=False)
class WindowAutomaton:
    """Any model under fixed factor values. Its state is the last few tokens."""

    model: Model
    values: Int[np.ndarray, "1 active"]

    def start(self, count: int) -> States:
        states = np.full((count, max(self.model.window, 1)), NOTHING)
        states[:, -1] = BOS
        return states

    def advance(self, states: States, tokens: Tokens) -> tuple[States, Float[np.ndarray, " batch"]]:
        histories = Histories(states, (), self.values.repeat(len(states), axis=0))
        return histories.followed_by(tokens).words, self.model.log_probs(histories, tokens)


@dataclass(frozen=True, eq=False)
class BackoffAutomaton:
    """A back-off table with a state for each context, an arc for each n-gram, and failure arcs.

    State 0 is the empty context. The table must list the suffix of every n-gram.

    Attributes:
        keys: Of each arc, its source times the vocabulary's size plus its token; ascending.
        shorter: For each state, the state without its oldest token.
    """

    keys: Int[np.ndarray, " arcs"]
    targets: Int[np.ndarray, " arcs"]
    log_probs: Float[np.ndarray, " arcs"]
    shorter: Int[np.ndarray, " states"]
    backoffs: Float[np.ndarray, " states"]
    vocabulary_size: int

    @classmethod
    def of(cls, table: BackoffModel) -> "BackoffAutomaton":
        index, size = table.index, len(table.vocabulary)
        firsts = np.cumsum([0, 1, *index.sizes[:-1]])  # The first state of each length.
        suffixes = [first + rows for first, rows in zip(firsts, index.suffixes, strict=False)]
        return cls(
            np.concatenate([n * size + own for n, own in zip(firsts, index.keys, strict=False)]),
            np.concatenate([np.arange(1, firsts[-1]), suffixes[-1]]),
            np.concatenate(table.listed, dtype=float),
            np.concatenate([[0], *suffixes[:-1]]),
            np.concatenate([[0.0], *table.backoffs]),
            size,
        )

    def start(self, count: int) -> States:
        return np.full((count, 1), self.targets[BOS])

    def advance(self, states: States, tokens: Tokens) -> tuple[States, Float[np.ndarray, " batch"]]:
        arcs, dues = np.empty(len(tokens), np.intp), np.zeros(len(tokens))
        sources, waiting = states[:, 0], np.arange(len(tokens))
        while len(waiting):
            keys = sources * self.vocabulary_size + tokens[waiting]
            arcs[waiting] = found = self.keys.searchsorted(keys)
            is_missing = self.keys.take(found, mode="clip") != keys
            sources, waiting = sources[is_missing], waiting[is_missing]
            dues[waiting] += self.backoffs[sources]
            sources = self.shorter[sources]
        return self.targets[arcs][:, None], dues + self.log_probs[arcs]


def read_rows(
    automaton: Automaton, states: States, rows: Int[np.ndarray, "batch longest"]
) -> tuple[States, Float[np.ndarray, " batch"]]:
    """Advance each state by a row of tokens, which -1 pads; the log probabilities add up."""
    states, totals = states.copy(), np.zeros(len(states))
    for tokens in rows.T:
        if not len(at := (tokens >= 0).nonzero()[0]):
            break
        states[at], log_probs = automaton.advance(states[at], tokens[at])
        totals[at] += log_probs
    return states, totals
