"""Mistakes in keys and values, put in the user's terms."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from pydantic_core import ErrorDetails

_PLAIN = {
    "missing": "is missing",
    "model_type": "must be a section of keys, not a single value or a list",
    "tuple_type": "must be a list",
    "string_type": "must be text, in quotes",
    "path_type": "must be a path, in quotes",
    "float_parsing": "must be a number, with a decimal point and no unit",
}


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest choice, or else all of them."""
    choices = list(choices)
    longer = [choice for choice in choices if choice.startswith(f"{word.lower()}_")]
    nearest = longer or get_close_matches(word.lower(), choices, n=1)
    if nearest:
        return f"did you mean {' or '.join(nearest)}?"
    return f"choose from {', '.join(choices)}" if choices else "remove it"


def key_name(location: Sequence[str | int]) -> str:
    """Such as `chargers[0].max_a`."""
    return "".join(f"[{at}]" if isinstance(at, int) else f".{at}" for at in location).lstrip(".")


def complaint(error: ErrorDetails) -> str:
    """What is wrong with a value. The value is left out, as it may be a secret."""
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return _PLAIN.get(error["type"], message)
