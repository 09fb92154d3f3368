"""`flexdepot charger`: operations on one OCPP charger, through the running daemon's API."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote

import click
import httpx

from controller.errors import InputError
from controller.files import config_option, load_settings
from controller.site.messages.bridge import ChargerAnswer, Operation, wait_s
from controller.site.sections.base import split_address

_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}

_connector = click.option(
    "--connector", type=click.IntRange(1, 32), help="Needed if the charger has several."
)
_only_connector = click.option(
    "--connector", type=click.IntRange(1, 32), help="Only this one, and not the whole charger."
)


@click.group("charger")
def command() -> None:
    """Reset, unlock, start, stop, configure, trace or commission an OCPP charger.

    The daemon and the bridge must be running. The address and the token are those under [http].
    """


def _add(
    name: str, meaning: str, *parameters: Callable[[Any], Any], operation: Operation | None = None
) -> None:
    def run(charger_id: str, config: Path | None, as_json: bool, **arguments: Any) -> None:
        wanted: Any = operation or name
        if arguments.get("value") is not None:
            wanted = "set_config"
        if wanted == "commission":
            click.echo("Trying the limit, a pause and the failsafe. Allow a few minutes.", err=True)
        answer = _ask(config, charger_id, wanted, arguments)
        click.echo(answer.model_dump_json() if as_json else "\n".join(_lines(answer)))
        if answer.status != "accepted":
            raise SystemExit(1)

    as_json = click.option("--json", "as_json", is_flag=True, help="Print the answer as JSON.")
    decorated: Any = run
    for each in reversed([click.argument("charger_id"), *parameters, config_option, as_json]):
        decorated = each(decorated)
    command.command(name, help=meaning)(decorated)


def _ask(
    config: Path | None, charger_id: str, operation: Operation, arguments: dict[str, Any]
) -> ChargerAnswer:
    settings = load_settings(config)
    http, (host, port) = settings.http, split_address(settings.http.listen)
    if charger_id not in {each.id for each in settings.chargers}:
        raise InputError(f"there is no charger {charger_id!r} in [[chargers]]")
    path = f"/api/v1/chargers/{quote(charger_id, safe='')}/{operation}"
    url = httpx.URL(scheme="http", host=_LOOPBACK.get(host, host), port=port, path=path)
    headers = {"Authorization": f"Bearer {http.token.get_secret_value()}"} if http.token else {}
    try:
        response = httpx.post(
            url, json=arguments, headers=headers, timeout=wait_s(operation) + 10, trust_env=False
        )
        body = response.json()
    except (httpx.HTTPError, ValueError) as error:
        reason = f"no answer from `flexdepot run` at {http.listen}: {error}"
        raise click.ClickException(reason) from None
    if response.status_code in (401, 422):
        raise InputError(body["detail"])
    if response.is_error:
        raise click.ClickException(body["detail"])
    return ChargerAnswer.model_validate(body)


def _lines(answer: ChargerAnswer) -> list[str]:
    """What a charger has said is printed as JSON, so that it cannot steer the terminal."""
    data: dict[str, Any] = answer.data
    if "frames" in data:
        frames = data["frames"]
        return [f"{x['time']} {x['direction']:12} {json.dumps(x['frame'])}" for x in frames]
    if "values" in data:
        return [f"{key} = {json.dumps(value)}" for key, value in sorted(data["values"].items())]
    if "steps" not in data:
        return [answer.detail or answer.status]
    verdicts = {True: "passed", False: "FAILED"}
    lines = [f"{x['name']:9} {verdicts[x['passed']]}  {x['detail']}" for x in data["steps"]]
    if not data["settings"]:
        return [*lines, "", "It needs no quirks."]
    advice = [f"{key} = {json.dumps(value)}" for key, value in data["settings"].items()]
    return [*lines, "", "Set these in its [[chargers]] entry:", *advice]


_hard = click.option("--hard", is_flag=True, help="At once, even in mid transaction.")
_add("reset", "Restart the charger.", _hard)
_add("unlock", "Release the cable.", _connector)
_add("start", "Start a transaction for ID_TAG.", click.argument("id_tag"), _connector)
_add("stop", "Stop the transaction.", _connector)
_add("enable", "Make the charger available.", _only_connector)
_add("disable", "Take the charger out of service.", _only_connector)
_add(
    "config",
    "Show the charger's configuration, show one KEY, or set it to VALUE.",
    click.argument("key", required=False),
    click.argument("value", required=False),
    operation="get_config",
)
_add("trace", "Show the charger's recent frames, with secrets removed.")
_add("commission", "Try the limit, a pause and the failsafe on a charging vehicle.", _connector)
