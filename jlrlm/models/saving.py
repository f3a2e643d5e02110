"""A model as the header and arrays that its file holds."""

from jlrlm.core.model import Model
from jlrlm.core.model_file import State, nest, pack_json


def pack(family: str, model: Model) -> State:
    """A model's state, with its family and its vocabulary."""
    header, arrays = model.to_state()
    vocabulary = {"vocabulary": pack_json(model.vocabulary.words)}
    return State({"family": family, "model": header}, vocabulary | nest("model", arrays))
