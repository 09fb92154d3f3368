"""Which of a new set of settings a running process can take."""

from collections.abc import Collection, Iterator

from pydantic import BaseModel, ValidationError

from controller.errors import InputError
from controller.site.settings import Settings


def changed_keys(old: Settings, new: Settings) -> list[str]:
    """Such as `site.limit_kw`. A list of entries, such as `chargers`, is one key."""
    return list(_differences(old, new))


def reloadable(old: Settings, new: Settings, fixed: Collection[str]) -> tuple[Settings, list[str]]:
    """The settings to run on, and the changed keys that keep their old values until a restart.

    `fixed` names those keys, or their whole sections.
    """
    waiting = [key for key in changed_keys(old, new) if {key, key.partition(".")[0]} & set(fixed)]
    kept: dict[str, dict[str, object]] = {}
    for section, key in (each.split(".") for each in waiting):
        kept.setdefault(section, {})[key] = getattr(getattr(old, section), key)
    try:
        return new.changed(**kept), waiting
    except ValidationError:
        raise InputError(
            f"{', '.join(waiting)} can change only at a restart, and other changes depend on that"
        ) from None


def _differences(old: Settings, new: Settings) -> Iterator[str]:
    for name, section in old:
        other = getattr(new, name)
        if isinstance(section, BaseModel):
            yield from (f"{name}.{key}" for key, value in section if value != getattr(other, key))
        elif section != other:
            yield name
