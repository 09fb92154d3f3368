"""What commands that read tables share: their flags, and printing what a reader found."""

import functools
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any

import click

from controller.errors import InputError
from controller.files.report import Report, Spelling
from controller.files.times import as_zone

config_option = click.option(
    "--config",
    type=click.Path(path_type=Path),
    default=lambda: path if (path := Path("site.toml")).exists() else None,
    help="The site's settings. Default: site.toml if it is there, and else none, with no limits.",
)

_OPTIONS = (
    click.option("--timezone", metavar="ZONE", help="The zone of times without one: Europe/Oslo."),
    click.option(
        "--column",
        metavar="FIELD=HEADER",
        multiple=True,
        help="Read a field from this column, or from none. May be repeated.",
    ),
    click.option(
        "--unit",
        metavar="FIELD=UNIT",
        multiple=True,
        help="The unit of a field's column: energy_kwh=Wh. May be repeated.",
    ),
    click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy", "ymd"], case_sensitive=False),
        help="How to read 01/02/03, where no date in the file shows it.",
    ),
    click.option(
        "--decimal",
        type=click.Choice(["point", "comma"], case_sensitive=False),
        help="The decimal mark, where no number in the file shows it.",
    ),
    click.option(
        "--encoding", metavar="NAME", help="The code page, if the guess is wrong: cp1250."
    ),
    click.option("--sheet", metavar="NAME", multiple=True, help="The sheet of each workbook."),
)


def file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags to a command, which gets `timezone`, `columns` and `spelling` for readers."""

    @functools.wraps(command)
    def with_options(*arguments: Any, **options: Any) -> None:
        options["timezone"] = as_zone(options["timezone"])
        options["columns"] = _pairs("--column", "FIELD=HEADER", options.pop("column"))
        options["spelling"] = Spelling(
            units=_pairs("--unit", "FIELD=UNIT", options.pop("unit")),
            sheets=options.pop("sheet"),
            **{name: options.pop(name) for name in ("date_order", "decimal", "encoding")},
        )
        command(*arguments, **options)

    decorated: Callable[..., None] = with_options
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated


def _pairs(flag: str, form: str, entries: Iterable[str]) -> dict[str, str]:
    pairs = {}
    for entry in entries:
        name, _, value = map(str.strip, entry.partition("="))
        if not (name and value):
            raise InputError(f"{flag}: {entry!r} is not of the form {form}")
        pairs[name.lower()] = value
    return pairs


def flag_time_s(flag: str, text: str, zone: tzinfo | None) -> float:
    """A flag's ISO 8601 date or time. One without an offset is in `zone`."""
    try:
        moment = datetime.fromisoformat(text)
        time_s = moment.replace(tzinfo=moment.tzinfo or zone or UTC).timestamp()
    except (ValueError, OverflowError):
        raise InputError(
            f"{flag}: {text!r} is not a date such as 2026-03-01 or 2026-03-01T18:00"
        ) from None
    if not (moment.tzinfo or zone):
        raise InputError(f"{flag}: add an offset such as +01:00, or set --timezone")
    return time_s


def print_report(*reports: Report) -> list[str]:
    """Write what was skipped and what looks wrong to standard error, and give it for `--json`."""
    messages = [message for report in reports for message in report.messages()]
    for message in messages:
        click.echo(message, err=True)
    return messages
