"""The released interface may grow, but nothing in it is removed, renamed or reordered."""

import json

import pytest

from tests.release import record

RELEASED = json.loads(record.INTERFACE.read_text())


def accepts_old_calls(old, new):
    old, new = ([parameter.split() for parameter in own] for own in (old, new))
    needs = {name: need for name, _, need in old}
    placed = [name for name, kind, _ in old if kind.startswith("positional")]
    return (
        [p[:2] for p in new if p[0] in needs] == [p[:2] for p in old]
        and [p[0] for p in new[: len(placed)]] == placed
        and all(need == "optional" or needs.get(name) == "required" for name, _, need in new)
    )


def starts_the_same(old, new):
    return new[: len(old)] == old


RULES = {
    "signature": accepts_old_calls,
    "tuple": lambda old, new: old == new,
    "fields": lambda old, new: [name for name in new if name in old] == old,
    "columns": starts_the_same,
    "required_flags": lambda old, new: set(new) <= set(old),
}


def breaks(old, new, path=()):
    if isinstance(old, dict):
        for key in old:
            if key in new:
                yield from breaks(old[key], new[key], (*path, key))
            else:
                yield f"{' / '.join((*path, key))} is gone"
    elif isinstance(old, list) and path[-1] not in RULES:
        yield from (f"{' / '.join((*path, name))} is gone" for name in old if name not in new)
    elif not (RULES[path[-1]](old, new) if isinstance(old, list) else old == new):
        yield f"{' / '.join(path)} was {old}, and is {new}"


@pytest.mark.parametrize("section", RELEASED)
def test_the_released_interface_still_holds(section):
    found = list(breaks(RELEASED[section], record.observe(section)))
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("later", "allowed"),
    [
        (lambda a, b=1, c=1, *, d=1, e=1: 0, True),
        (lambda a=1, b=1, *, e=1: 0, True),
        (lambda a, b=1: 0, False),
        (lambda z, b=1, *, e=1: 0, False),
        (lambda a, b, *, e=1: 0, False),
        (lambda a, c=1, b=1, *, e=1: 0, False),
        (lambda a, *, b=1, e=1: 0, False),
        (lambda a, b=1, *, d, e=1: 0, False),
    ],
)
def test_a_signature_may_only_gain_what_is_optional(later, allowed):
    released = record.signature(lambda a, b=1, *, e=1: 0)
    assert accepts_old_calls(released, record.signature(later)) == allowed


@pytest.mark.parametrize(
    ("key", "later", "allowed"),
    [
        ("members", "abc", True),
        ("members", "ac", False),
        ("tuple", "abc", False),
        ("tuple", "ba", False),
        ("fields", "abc", True),
        ("fields", "ba", False),
        ("columns", "abc", True),
        ("columns", "cab", False),
    ],
)
def test_lists_may_grow_but_tuples_may_not(key, later, allowed):
    assert (not list(breaks({key: ["a", "b"]}, {key: list(later)}))) == allowed
