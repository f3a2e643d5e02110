"""The states that a model tells apart: phones, or phones between classes of neighbours."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from jlrlm.acoustic.features import Frames
from jlrlm.clustering import ward
from jlrlm.core import checks
from jlrlm.errors import InputError


@dataclass(frozen=True, eq=False)
class States:
    """A state is a cell of the grid [phone, class before, class after] that training saw.

    Plain states are the case of a single class.

    Attributes:
        class_of: Each phone's class, when it is a neighbour.
        edge: The class that stands before and after an utterance.
        counts: Frames of the training speech in each cell.
    """

    phones: tuple[str, ...]
    classes: tuple[str, ...]
    class_of: Int[np.ndarray, " phones"]
    edge: int
    counts: Int[np.ndarray, "phones classes classes"]

    @classmethod
    def of(cls, corpus: Sequence[Frames], classes: Mapping[str, str] | None = None) -> Self:
        """The states in a corpus. With `classes` of neighbours, they are factored."""
        heard = {u.phones[at] for u in corpus for at in np.unique(u.segments) if at >= 0}
        if len(phones := tuple(sorted(heard))) < 2:
            raise InputError(
                f"The alignments label frames with {len(phones)} phone(s), and training needs at "
                f"least two. Check their times, and give more speech."
            )
        if classes and (lacking := [phone for phone in phones if not classes.get(phone)]):
            raise InputError(
                f"The table of classes lacks {' '.join(lacking)}. List every phone, as it is "
                f"called after folding, with its class."
            )
        names, class_of = np.unique(
            [classes[p] if classes else "" for p in phones], return_inverse=True
        )
        ends = Counter(phone for u in corpus for phone in u.phones[:1] + u.phones[-1:])
        edge = int(class_of[np.argmax([ends[phone] for phone in phones])])
        counts = np.zeros((len(phones), len(names), len(names)), int)
        empty = cls(phones, tuple(names.tolist()), class_of, edge, counts)
        cells = np.concatenate([empty.cells(utterance) for utterance in corpus])
        counts = np.bincount(cells[cells >= 0], minlength=counts.size).reshape(counts.shape)
        return replace(empty, counts=counts)

    @classmethod
    def restored(cls, header: Mapping[str, Any], arrays: checks.Arrays) -> Self:
        phones, classes = (checks.names(header[name], name) for name in ("phones", "classes"))
        checks.require(header["edge"] in range(len(classes)), "the class of its edges is unknown")
        return cls(
            phones,
            classes,
            checks.ints(arrays, "class_of", len(phones), below=len(classes)),
            header["edge"],
            checks.ints(arrays, "counts", len(phones), len(classes), len(classes)),
        )

    @property
    def is_factored(self) -> bool:
        return len(self.classes) > 1

    @cached_property
    def seen(self) -> Int[np.ndarray, " states"]:
        """The cell of each state, in the flattened grid. A phone's states lie together."""
        return np.flatnonzero(self.counts)

    @cached_property
    def centres(self) -> Int[np.ndarray, " states"]:
        return self.seen // len(self.classes) ** 2

    @cached_property
    def frames(self) -> Int[np.ndarray, " states"]:
        return self.counts.ravel()[self.seen]

    @cached_property
    def log_priors(self) -> Float[np.ndarray, " phones"]:
        return np.log(self.counts.sum(axis=(1, 2)) / self.frames.sum(), dtype=np.float32)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Phones, or triphones as HTK spells them: `before-phone+after`."""
        if not self.is_factored:
            return self.phones
        return tuple(
            f"{self.classes[before]}-{self.phones[phone]}+{self.classes[after]}"
            for phone, before, after in np.argwhere(self.counts)
        )

    def labels(self, utterance: Frames) -> Int[np.ndarray, " frames"]:
        """Each frame's phone, or -1 if it has none or an unknown one."""
        return self._ids(utterance)[utterance.segments]

    def cells(self, utterance: Frames) -> Int[np.ndarray, " frames"]:
        """Each frame's cell in the flattened grid, or -1. An unknown neighbour is like an edge."""
        ids = self._ids(utterance)
        width = len(self.classes)
        classes = np.append(self.class_of, self.edge)[ids]
        cells = (ids * width + np.roll(classes, 1)) * width + np.roll(classes, -1)
        return np.where(ids < 0, -1, cells)[utterance.segments]

    def by_phone(
        self, log_probs: Float[np.ndarray, "frames states"]
    ) -> Float[np.ndarray, "frames phones"]:
        """Add up the probabilities of each phone's states."""
        firsts = np.searchsorted(self.centres, np.arange(len(self.phones)))
        return np.logaddexp.reduceat(log_probs, firsts, axis=1)

    def scaled(
        self, log_posteriors: Float[np.ndarray, "frames states"]
    ) -> Float[np.ndarray, "frames states"]:
        """Divide by the priors, which gives likelihoods up to a factor for each frame."""
        return log_posteriors - np.log(self.frames / self.frames.sum(), dtype=np.float32)

    def scaled_by_phone(
        self, log_posteriors: Float[np.ndarray, "frames states"]
    ) -> Float[np.ndarray, "frames phones"]:
        return self.by_phone(log_posteriors) - self.log_priors

    def code(self, weight: float) -> Float[np.ndarray, "classes code"] | None:
        """Each class's vector, if factored: a shared 1, then `weight` times its indicator."""
        size = len(self.classes)
        code = np.hstack([np.ones((size, 1)), weight * np.eye(size)], dtype=np.float32)
        return code if self.is_factored else None

    def _ids(self, utterance: Frames) -> Int[np.ndarray, " segments"]:
        """The id of each segment's phone, and a last -1 for what lies outside them all."""
        index = {phone: at for at, phone in enumerate(self.phones)}
        return np.array([*(index.get(phone, -1) for phone in utterance.phones), -1])


def learn_classes(corpus: Sequence[Frames], count: int) -> dict[str, str]:
    """Group phones that sound alike on average. A class is named after its commonest phone."""
    plain = States.of(corpus)
    sums = np.zeros((len(plain.phones), corpus[0].cepstra.shape[1]))
    for utterance in corpus:
        labels = plain.labels(utterance)
        np.add.at(sums, labels[labels >= 0], utterance.cepstra[labels >= 0])
    groups = ward.cut(sums / plain.frames[:, None], plain.frames, count)
    leaders = [plain.phones[np.argmax(plain.frames * (groups == group))] for group in groups]
    return dict(zip(plain.phones, leaders, strict=True))
