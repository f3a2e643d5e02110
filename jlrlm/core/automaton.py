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

LARGEST_DENSE = 1 << 22  # Cells, of 12 bytes each.


class Automaton(Protocol):
    """A model whose state is a row of integers. Equal states predict alike."""

    def start(self, count: int) -> States:
        """The states at the start of a sentence."""

    def advance(self, states: States, tokens: Tokens) -> tuple[States, Float[np.ndarray, " batch"]]:
        """The state after each token, and the token's log probability."""


def automaton_of(model: Model, values: Int[np.ndarray, "1 active"]) -> Automaton:
    if isinstance(model, BackoffModel) and all((rows >= 0).all() for rows in model.index.suffixes):
        return remembering(BackoffAutomaton.of(model))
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


class DenseAutomaton:
    """A back-off automaton that keeps each step it has taken in a table of states by tokens."""

    def __init__(self, automaton: BackoffAutomaton) -> None:
        self._automaton = automaton
        size = len(automaton.shorter) * automaton.vocabulary_size
        self._targets = np.zeros(size, np.int32)  # One more than the state; 0 if not yet known.
        self._log_probs = np.zeros(size)

    def __reduce__(self) -> tuple[type["DenseAutomaton"], tuple[BackoffAutomaton]]:
        return DenseAutomaton, (self._automaton,)

    def start(self, count: int) -> States:
        return self._automaton.start(count)

    def advance(self, states: States, tokens: Tokens) -> tuple[States, Float[np.ndarray, " batch"]]:
        cells = states[:, 0] * self._automaton.vocabulary_size + tokens
        if len(new := (self._targets[cells] == 0).nonzero()[0]):
            targets, self._log_probs[cells[new]] = self._automaton.advance(states[new], tokens[new])
            self._targets[cells[new]] = targets[:, 0] + 1
        return self._targets[cells][:, None] - np.int64(1), self._log_probs[cells]


def remembering(automaton: BackoffAutomaton) -> Automaton:
    """The same automaton, made faster if it has few tokens, as a model of letters does."""
    is_small = len(automaton.shorter) * automaton.vocabulary_size <= LARGEST_DENSE
    return DenseAutomaton(automaton) if is_small else automaton


def read_rows(
    automaton: Automaton, states: States, rows: Int[np.ndarray, "batch longest"]
) -> tuple[States, Float[np.ndarray, " batch"]]:
    """Advance each state by a row of tokens, which -1 pads; the log probabilities add up."""
    if rows.shape[1] == 1:  # The usual case, in one call.
        is_read = rows[:, 0] >= 0
        later, log_probs = automaton.advance(states, rows[:, 0] * is_read)
        return np.where(is_read[:, None], later, states), np.where(is_read, log_probs, 0.0)
    states, totals = states.copy(), np.zeros(len(states))
    for tokens in rows.T:
        if not len(at := (tokens >= 0).nonzero()[0]):
            break
        states[at], log_probs = automaton.advance(states[at], tokens[at])
        totals[at] += log_probs
    return states, totals
