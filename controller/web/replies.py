"""What all routes share: local times, downloads and refusals."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime, tzinfo
from typing import Any

from fastapi import Depends, HTTPException
from fastapi.responses import Response
from fastapi.security import HTTPBearer
from pydantic import ValidationError

from controller.control import Refused
from controller.errors import InputError

# The guard checks the token. This only describes it.
TOKEN = Depends(HTTPBearer(auto_error=False, description="`http.token`, where it is set."))


class Csv(Response):
    media_type = "text/csv"


def download(name: str, text: str) -> Response:
    return Csv(text, headers={"Content-Disposition": f'attachment; filename="{name}"'})


def local(time_s: float, zone: tzinfo) -> datetime:
    return datetime.fromtimestamp(round(time_s), zone)


def placed(moment: datetime, zone: tzinfo) -> datetime:
    """A time without an offset is in the site's zone."""
    return moment.replace(tzinfo=moment.tzinfo or zone)


def natural(name: str) -> str:
    """A key that puts cp2 before cp10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name.casefold())


@contextmanager
def changing() -> Iterator[None]:
    """Say why a change was not made."""
    try:
        yield
    except ValidationError as error:
        raise HTTPException(422, explain(error.errors())) from None
    except (Refused, InputError) as error:
        raise HTTPException(422, str(error)) from None
    except TimeoutError:
        raise HTTPException(503, "the controller is busy, and nothing was changed") from None


@contextmanager
def reading() -> Iterator[None]:
    """Say why the records could not be read."""
    try:
        yield
    except (InputError, TimeoutError) as error:
        raise HTTPException(503, str(error) or "the controller is busy") from None


def explain(errors: Sequence[Mapping[str, Any]]) -> str:
    """The input is left out, since NaN in it would not be JSON."""
    lines = []
    for error in errors:
        place = [step for step in error["loc"] if isinstance(step, str)]
        lines.append(": ".join([*place[-1:], error["msg"].removeprefix("Value error, ")]))
    return "; ".join(lines)
