"""site.toml and the environment, read into `Settings`."""

import os
import re
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsError

from controller.errors import InputError
from controller.files.cells import compact
from controller.files.fleet import joined, read_fleet
from controller.files.mistakes import complaint, did_you_mean, key_name
from controller.files.text import decode, read_bytes
from controller.site.sections.vehicles import FleetVehicle
from controller.site.settings import Settings

Model = TypeVar("Model", bound=BaseModel)

_PREFIX = "FLEXDEPOT_"
_TOML_SLIPS = {
    "[\u00a0\u202f\u200b]": "the line has a no-break or invisible space; type it again",
    "[\u201c\u201d\u201e\u2018\u2019]": 'use straight quotes (")',
    r'"[^"]*\\': "put a Windows path in single quotes, or write it with /",
    r"=\s*\d+,\d": "write numbers with a decimal point",
    r"=\s*(#|$)": "the key has no value",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"""=\s*(?!true|false)[^\s"'\[{]*[^\s\d."'\[{]""": "text needs quotes; numbers take no unit",
    r"^\s*\[\w+\]": "a section stands once, and each entry of a list starts with [[name]]",
}


def load_settings(path: Path | str | None) -> Settings:
    return with_fleet_table(load_model(path, Settings))


def with_fleet_table(settings: Settings) -> Settings:
    """The settings, with the vehicles of `vehicles.fleet` added to `[[fleet]]`."""
    if not (table := settings.vehicles.fleet):
        return settings
    fleet = {vehicle.id: vehicle for vehicle in settings.fleet}
    for vehicle in read_fleet(table).vehicles:
        typed = vehicle.model_copy(update={"type": _type_of(vehicle, settings)})
        fleet[vehicle.id] = joined(fleet.get(vehicle.id), typed)
    try:
        return Settings.model_validate(dict(settings) | {"fleet": tuple(fleet.values())})
    except ValidationError as error:
        raise InputError(f"{table}: {complaint(error.errors()[0])}") from None


def _type_of(vehicle: FleetVehicle, settings: Settings) -> str | None:
    """The id of the type that a fleet table names, in whatever case and spacing."""
    ids = [each.id for each in settings.vehicle_types]
    if vehicle.type is None or vehicle.type in ids:
        return vehicle.type
    if alike := [each for each in ids if compact(each) == compact(vehicle.type)]:
        return alike[0]
    raise InputError(
        f"{settings.vehicles.fleet}: the type {vehicle.type!r} of {vehicle.id!r} is not among "
        f"the [[vehicle_types]]; {did_you_mean(vehicle.type, ids) if ids else 'add it there'}"
    )


def load_model(path: Path | str | None, model: type[Model]) -> Model:
    """The defaults, overridden by the file, overridden by FLEXDEPOT_SECTION__KEY variables."""
    file = None if path is None else Path(path)
    values = _merge(read_toml(file) if file else {}, _environment(model), [])
    try:
        settings = model.model_validate(_match_choices(values, model))
    except ValidationError as error:
        lines = dict.fromkeys(_explain(each, file, values, model) for each in error.errors())
        raise InputError("\n".join(lines)) from None
    anchored: Model = _anchor(settings, file.absolute().parent if file else Path())
    return anchored


def section_of(annotation: Any) -> type[BaseModel] | None:
    """The model inside a field's type, if it holds one section or a list of them."""
    if get_origin(annotation) is None and isinstance(annotation, type):
        return annotation if issubclass(annotation, BaseModel) else None
    return next(filter(None, map(section_of, get_args(annotation))), None)


def environment_overrides(model: type[BaseModel] = Settings) -> list[str]:
    """The names of the variables that override the file."""
    sections = {f"{_PREFIX}{name}".upper() for name in model.model_fields}
    names = (name for name in os.environ if name.upper().startswith(_PREFIX))
    return sorted(name for name in names if "__" in name or name.upper() in sections)


def read_toml(path: Path) -> dict[str, Any]:
    text, _ = decode(path, read_bytes(path))
    lines = re.split(r"\r\n|\r|\n", text)
    try:
        return tomllib.loads("\n".join([*lines, ""]))
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply") from None
    except ValueError as error:
        place = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error))
        if not place:
            raise InputError(f"{path}: not valid TOML: {error}") from None
        line = lines[int(place[2]) - 1]
        key = re.match(r"\s*([\w.]+)\s*=", line)
        slips = (advice for slip, advice in _TOML_SLIPS.items() if re.search(slip, line))
        cause = "the key is set twice" if "overwrite" in place[1] else next(slips, place[1])
        where = f"{path}, line {place[2]}" + (f": {key[1]}" if key else "")
        raise InputError(f"{where}: not valid TOML: {cause}") from None


def _environment(model: type[BaseModel]) -> dict[str, Any]:
    class Shape(BaseSettings, model):  # type: ignore[misc, valid-type]
        """Tells the source which keys hold JSON."""

    for name in environment_overrides(model):
        section = name[len(_PREFIX) :].partition("__")[0].lower()
        if section not in model.model_fields:
            advice = did_you_mean(section, model.model_fields)
            raise InputError(f"{name}: unknown section {section}; {advice}")
    source = EnvSettingsSource(
        Shape, env_prefix=_PREFIX, env_nested_delimiter="__", env_ignore_empty=True
    )
    try:
        return source()
    except SettingsError as error:
        section = str(error).split('"')[1].upper()
        raise InputError(f"{_PREFIX}{section}: a list or a whole section must be JSON") from None


def _merge(base: Any, override: Any, location: list[str]) -> Any:
    if isinstance(base, list) and isinstance(override, dict):
        for key, value in override.items():
            index = next((at for at, name in _entry_names(base) if name == key), None)
            if index is None:
                raise InputError(f"{_variable([*location, key])}: the file has no such entry")
            base[index] = _merge(base[index], value, [*location, key])
        return base
    if isinstance(base, dict) and isinstance(override, dict):
        return base | {
            key: _merge(base.get(key), value, [*location, key]) for key, value in override.items()
        }
    return override


def _entry_name(entry: dict[str, Any]) -> str:
    return re.sub(r"\W", "_", str(entry["id"]).lower())


def _entry_names(entries: list[Any]) -> Iterator[tuple[int, str]]:
    """A variable names a list's entry by its id, or else by its position."""
    for index, entry in enumerate(entries):
        if isinstance(entry, dict) and "id" in entry:
            yield index, _entry_name(entry)
    yield from ((index, str(index)) for index in range(len(entries)))


def _match_choices(value: Any, annotation: Any) -> Any:
    """Let "3" stand for the choice 3, as variables hold only text, and "Peak" for "peak"."""
    if get_origin(annotation) is Literal and isinstance(value, str):
        choices = {str(choice).lower(): choice for choice in get_args(annotation)}
        return choices.get(value.strip().lower(), value)
    if isinstance(value, bool) and {int, float} & {annotation, *get_args(annotation)}:
        return str(value)  # Or `limit_kw = true` would pass as 1 kW.
    section = section_of(annotation)
    if section and isinstance(value, list):
        return [_match_choices(entry, section) for entry in value]
    if section and isinstance(value, dict):
        kinds = {key: field.annotation for key, field in section.model_fields.items()}
        return {key: _match_choices(entry, kinds.get(key)) for key, entry in value.items()}
    return value


def _variable(location: Sequence[str | int]) -> str:
    return _PREFIX + "__".join(map(str, location)).upper()


def _explain(
    error: ErrorDetails, file: Path | None, values: dict[str, Any], model: type[BaseModel]
) -> str:
    location = error["loc"]
    key, variables = key_name(location), [_variable(location)]
    if len(location) > 1 and isinstance(index := location[1], int):
        entry = values[str(location[0])][index]
        if isinstance(entry, dict) and "id" in entry:
            key += f" (id {entry['id']!r})"
            variables.append(_variable([location[0], _entry_name(entry), *location[2:]]))
    overriding = (name for name in environment_overrides(model) if name.upper() in variables)
    source = next(overriding, file or "the environment")
    if error["type"] == "extra_forbidden":
        problem = f"unknown key; {_suggest_key(location, model)}"
    elif error["type"] == "tuple_type" and len(location) == 1:
        problem = f"start each entry with [[{key}]], in double brackets"
    else:
        problem = complaint(error)
    return ": ".join(filter(None, [str(source), key, problem]))


def _suggest_key(location: Sequence[str | int], model: type[BaseModel]) -> str:
    *parents, key = (part for part in location if isinstance(part, str))
    section = model
    for parent in parents:
        if field := section.model_fields.get(parent):
            section = section_of(field.annotation) or section
    homes = [
        f"[[{name}]]" if get_origin(field.annotation) is tuple else f"[{name}]"
        for name, field in model.model_fields.items()
        if (other := section_of(field.annotation)) and key in other.model_fields
    ]
    if homes:
        return f"it belongs under {' or '.join(homes)}"
    return did_you_mean(key, section.model_fields)


def _anchor(value: Any, folder: Path) -> Any:
    """The same settings, with relative paths starting from `folder`."""
    if isinstance(value, Path):
        return folder / os.path.expanduser(value)  # noqa: PTH111 (Path's raises on unknown users)
    if isinstance(value, tuple):
        return tuple(_anchor(entry, folder) for entry in value)
    if isinstance(value, BaseModel):
        moved = {key: new for key, old in value if (new := _anchor(old, folder)) != old}
        return value.model_copy(update=moved)
    return value
