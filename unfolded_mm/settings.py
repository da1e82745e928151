"""From plain settings, as a command line or a YAML file gives them, to objects."""

import inspect
from collections.abc import Callable, Collection, Mapping
from difflib import SequenceMatcher
from typing import Any, TypeVar

from unfolded_mm.errors import InputError

Built = TypeVar("Built")
# difflib's own cutoff for a close match.
_ALIKE = 0.6


def build(factory: Callable[..., Built], settings: Mapping[str, Any], what: str) -> Built:
    """``factory(**settings)``, with an error that suggests a key of ``what`` for one that is unknown."""
    if not isinstance(settings, Mapping):
        raise InputError(f"{what} is {settings!r}: give its settings as keys and values")
    parameters = inspect.signature(factory).parameters.values()
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    known = {parameter.name: parameter.default for parameter in parameters if parameter.kind in named}
    unknown = [key for key in settings if key not in known]
    if unknown and not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
        raise InputError(f"{what} has no setting {unknown[0]!r}: {suggestion(unknown[0], known)}")
    if missing := [key for key, default in known.items() if default is inspect.Parameter.empty and key not in settings]:
        raise InputError(f"{what} needs the setting {missing[0]}: give it a value")
    return factory(**settings)


def suggestion(key: object, known: Collection[str]) -> str:
    """The remedy for a mistyped ``key``: the nearest of those that are ``known``, or else all of them."""
    word = str(key).lower()

    def likeness(name: str) -> tuple[float, float]:
        """Of the last parts first, as the key may have been put in the wrong group."""
        pairs = (word.rpartition(".")[2], name.rpartition(".")[2]), (word, name)
        leaves, wholes = (SequenceMatcher(None, typed, real.lower()).ratio() for typed, real in pairs)
        return leaves, wholes

    if (nearest := max(known, key=likeness, default="")) and likeness(nearest)[0] >= _ALIKE:
        return f"did you mean {nearest}?"
    return f"choose among {', '.join(name for name in known if '.' not in name) or 'none'}"


def flatten(settings: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat
