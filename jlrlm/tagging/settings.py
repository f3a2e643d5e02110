"""The kinds of tagger, and their settings. Free of JAX."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from jlrlm.errors import SettingError, suggest
from jlrlm.models.settings import AUTO, Settings, setting

_STEPS = (3.0, 0.33)


@dataclass(frozen=True)
class TaggerSettings(Settings):
    """Penalties are set against the loss summed over sentences, and a ridge r is r/2 * |W|^2."""

    nuclear: float = setting(
        0.0, "Nuclear norm of L or the tensor; at 0 they take l1 and ridge", steps=(2.0, 0.5)
    )
    l1: float = setting(0.0, "l1 norm of S", steps=_STEPS)
    ridge: float = setting(0.0, "Ridge on S", steps=_STEPS)
    transition_ridge: float = setting(0.2, "Ridge on the transitions")
    transition_nuclear: float = setting(0.0, "Nuclear norm of the transitions, in place of that")
    order: int = setting(1, "Earlier labels that the tensor sees", least=1, most=2)
    tensor_features: int = setting(100, "Most features in the tensor; the most telling are taken")
    min_count: int = setting(1, "Leave out features that are on fewer tokens", least=1)
    iterations: int = setting(300, "Most iterations", least=1, most=1_000_000)
    tolerance: float = setting(0.01, "Stop when 10 iterations move the objective by this share")


class Kind(NamedTuple):
    """Which weights a tagger has besides its transitions, and the penalties that suit them."""

    summary: str
    parts: tuple[str, ...]
    defaults: TaggerSettings

    def setting_names(self) -> list[str]:
        unused = set() if "tensor" in self.parts else {"order", "tensor_features"}
        if self.parts == ("sparse",):
            unused.add("nuclear")
        return [name for name in self.defaults.declared() if name not in unused]

    def settings(self, changes: Mapping[str, object]) -> TaggerSettings:
        """The defaults with a user's changes, of which each must have an effect."""
        changes = {name: value for name, value in changes.items() if value not in (None, AUTO)}
        for name in changes:
            if name.replace("-", "_") not in self.setting_names():
                advice = suggest(name, self.setting_names())
                raise SettingError(f"This tagger has no setting {name!r}. {advice}")
        settings = self.defaults.updated(changes)
        if "sparse" in self.parts or not settings.nuclear:
            return settings
        if settings.l1 or settings.ridge:
            raise SettingError(
                "This tagger has no S, so l1 and ridge apply only in place of the nuclear norm. "
                "Add --set nuclear=0, or choose the model slr or sparse-tensor."
            )
        return settings


KINDS = {
    "l1": Kind(
        "S, on the pairs of feature and label seen together",
        ("sparse",),
        TaggerSettings(l1=0.02, ridge=0.005),
    ),
    "l2": Kind("S under a ridge alone", ("sparse",), TaggerSettings(ridge=0.05)),
    "nuclear": Kind(
        "L, on all pairs, under the nuclear norm", ("low_rank",), TaggerSettings(nuclear=1.0)
    ),
    "slr": Kind("S + L", ("sparse", "low_rank"), TaggerSettings(nuclear=5.0, l1=0.1, ridge=0.01)),
    "tensor": Kind(
        "A tensor of features, earlier labels and labels",
        ("tensor",),
        TaggerSettings(nuclear=0.7),
    ),
    "sparse-tensor": Kind(
        "S and the tensor", ("sparse", "tensor"), TaggerSettings(nuclear=2.0, l1=0.02, ridge=0.01)
    ),
}


def kind_named(name: str) -> Kind:
    if name not in KINDS:
        raise SettingError(f"There is no tagger model {name!r}. {suggest(str(name), KINDS)}")
    return KINDS[name]
