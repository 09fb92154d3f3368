"""The files that `replay` and `size` write."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TextIO

import click

from controller.errors import InputError

OUT = click.Path(dir_okay=False, path_type=Path)
report_option = click.option("--report", type=OUT, help="Write a self-contained HTML report.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def opened(path: Path | None) -> AbstractContextManager[TextIO | None]:
    """Open outputs first, so that a wrong path is not found out after minutes of work."""
    if path is None:
        return nullcontext()
    given = click.get_current_context().params
    others = (value for name, value in given.items() if name not in ("trace", "report"))
    inputs = {each.resolve() for each in (*given["sessions"], *others) if isinstance(each, Path)}
    if path.resolve() in inputs:
        raise InputError(f"{path} is an input, and would be overwritten")
    try:
        return path.open("w", encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
