"""What `transcribe` gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, overload

from jlrlm.decoding.word_errors import Control, Errors


class TimedWord(NamedTuple):
    """A word, with its start and end in seconds from the start of its recording."""

    text: str
    start: float
    end: float
    confidence: float


class TimedTranscript(NamedTuple):
    """What was said in one recording.

    Attributes:
        name: The file's name, without its suffix.
        greedy: What the recogniser writes by itself, with no language model.
    """

    name: str
    text: str
    words: tuple[TimedWord, ...]
    greedy: str


@dataclass(frozen=True)
class Transcription(Sequence[TimedTranscript]):
    """A sequence of transcripts, one for each recording that could be read, in the order given.

    Attributes:
        weights: Those that were used. Give them to `transcribe` to use them again.
        errors: Against the references, if any were given. `before` is the recogniser alone.
        control: For Whisper, the errors of its lists ranked again with no language model.
        failures: For each file that could not be read, the reason.
    """

    transcripts: tuple[TimedTranscript, ...]
    weights: dict[str, float]
    errors: Errors | None = None
    dev_errors: Errors | None = None
    control: Control | None = None
    failures: dict[str, str] = field(default_factory=dict)

    @overload
    def __getitem__(self, index: int) -> TimedTranscript: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[TimedTranscript]: ...

    def __getitem__(self, index: Any) -> Any:
        return self.transcripts[index]

    def __len__(self) -> int:
        return len(self.transcripts)
