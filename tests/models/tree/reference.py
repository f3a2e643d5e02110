"""The log-linear models written out in full, for cvxpy to solve."""

import cvxpy
import numpy as np

from tests.support import ngrams_of

TEXT = ["a b c a b d", "a b c a", "e f g b c", "d a b c e f g", "b d", "c c a b d", "e f g a"]
OPENINGS = ["", "a", "a b", "e f", "f", "d f", "g g", "c a", "zz b"]
ORDER = 3


def suffixes(history):
    return [history[start:] for start in range(len(history), -1, -1)]


class Plain:
    """`path(word)` lists the choices that lead to a word, each as (classifier, outcome)."""

    def __init__(self, path, alpha):
        self.path, self.alpha, self.counts, self.options = path, alpha, {}, {}
        for (*history, word), count in ngrams_of(TEXT, ORDER).items():
            for classifier, outcome in path(word):
                feature = tuple(history), classifier, outcome
                self.counts[feature] = self.counts.get(feature, 0) + count
                self.options.setdefault(classifier, {})[outcome] = None
        self.features = list(self.counts)

    def values(self, history, classifier, outcome):
        fires = [(h, classifier, outcome) for h in suffixes(history)]
        return np.array([self.alpha ** len(f[0]) * (f in fires) for f in self.features])

    def choices(self, history, word):
        """For each choice, the features of the outcome taken, and those of all on offer."""
        for classifier, outcome in self.path(word):
            options = [
                self.values(history, classifier, option) for option in self.options[classifier]
            ]
            yield self.values(history, classifier, outcome), np.array(options)

    def solve(self, penalty, strength):
        """`strength(classifier, count)` is that of one feature."""
        weights, terms = cvxpy.Variable(len(self.features), nonneg=True), []
        for (*history, word), count in ngrams_of(TEXT, ORDER).items():
            if len(history) == ORDER - 1 or history[:1] == ["<s>"]:
                for own, options in self.choices(tuple(history), word):
                    terms.append(count * (cvxpy.log_sum_exp(options @ weights) - own @ weights))
        for at, ((history, *pair), count) in enumerate(self.counts.items()):
            group = [
                other
                for other, (longer, *same) in enumerate(self.features)
                if same == pair and history in suffixes(longer)
            ]
            norm = {
                "l1": weights[at],
                "squared-l2": weights[at] ** 2 / 2,
                "tree-l2": cvxpy.norm(weights[group], 2),
                "tree-linf": cvxpy.max(weights[group]),
            }
            terms.append(strength(pair[0], count) * norm[penalty])
        problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum(cvxpy.hstack(terms))))
        problem.solve(cvxpy.CLARABEL)
        return weights.value

    def probability(self, weights, opening, word):
        history = ("<s>", *opening.split())[1 - ORDER :]
        choices = self.choices(history, word)
        return np.prod([np.exp(own @ weights) / np.exp(r @ weights).sum() for own, r in choices])

    def assert_is(self, lm, weights):
        """The model has these weights' distributions over the words that it saw."""
        words = [word for word in lm.vocabulary if word not in ("<s>", "<unk>")]
        ours = np.exp(lm.next_log_probs(OPENINGS))[:, [lm.vocabulary.ids[w] for w in words]]
        theirs = [[self.probability(weights, opening, w) for w in words] for opening in OPENINGS]
        np.testing.assert_allclose(ours / ours.sum(axis=1, keepdims=True), theirs, rtol=2e-3)
