"""An operator's commands, as calls to a charger."""

import asyncio
import time
from typing import Any

from controller.ocpp.caller import Caller
from controller.ocpp.charger import Charger
from controller.ocpp.commissioning import commission
from controller.ocpp.connector import Connector
from controller.ocpp.dialect import Call, Dialect
from controller.ocpp.fields import Payload, integer
from controller.ocpp.rpc import CallError, NotSentError
from controller.ocpp.schemas import violation
from controller.ocpp.trace import HIDDEN, is_secret, without_secrets
from controller.site.messages.bridge import ChargerAnswer, ChargerCommand

_AGREES = ("accepted", "unlocked", "scheduled", "rebootrequired")
_REPORT_POLL_S = 0.1


class _UnfitError(Exception):
    """The command cannot be put to the charger."""


async def carry_out(
    command: ChargerCommand, charger: Charger | None, caller: Caller | None
) -> ChargerAnswer:
    """`caller` is None while the charger is away."""

    def answer(status: Any, detail: str = "", data: Payload | None = None) -> ChargerAnswer:
        return ChargerAnswer(id=command.id, status=status, detail=detail, data=data or {})

    if charger is None:
        return answer("not_sent", "the bridge's settings list no such charger")
    if command.operation == "trace":
        return answer("accepted", data={"frames": charger.trace.read()})
    if caller is None:
        return answer("not_sent", "the charger is not connected")
    try:
        if command.operation == "commission":
            if time.time() > command.valid_until.timestamp():
                raise NotSentError
            return answer(*await commission(caller, _connector(command, charger)))
        call = _call(command, caller.dialect)
        if fault := violation(caller.dialect.version, *call):
            raise _UnfitError(f"OCPP {caller.dialect.version} cannot carry that ({fault})")
        if command.operation == "get_config":
            return answer(*await _get_config(caller, call, command))
        outcome = caller.dialect.outcome(await _send(caller, call, command))
        return answer("accepted" if outcome.lower().startswith(_AGREES) else "rejected", outcome)
    except _UnfitError as error:
        return answer("not_sent", str(error))
    except NotSentError:
        return answer("not_sent", "its time ran out before the charger was free to take it")
    except TimeoutError:
        return answer("timeout", "the charger did not answer, but it may have done it")
    except CallError as error:
        return answer("rejected", str(error))


def _call(command: ChargerCommand, dialect: Dialect) -> Call:
    charger, key = dialect.charger, command.key
    if key and dialect.version == "2.0.1" and "." not in key:
        raise _UnfitError("a key of OCPP 2.0.1 looks like OCPPCommCtrlr.HeartbeatInterval")
    match command.operation:
        case "reset":
            return dialect.reset(hard=command.hard)
        case "unlock":
            return dialect.unlock(_connector(command, charger))
        case "start":
            return dialect.start(_connector(command, charger), command.id_tag or "")
        case "stop":
            if session := _connector(command, charger).session:
                return dialect.stop(session)
            raise _UnfitError("there is no transaction on that connector")
        case "enable" | "disable":
            number = command.connector and _connector(command, charger).number
            status = "Operative" if command.operation == "enable" else "Inoperative"
            return dialect.set_availability(number, status)
        case "set_config":
            return dialect.set_config(key or "", command.value or "")
    return dialect.get_config(key)


def _connector(command: ChargerCommand, charger: Charger) -> Connector:
    number = command.connector or (1 if len(charger.connectors) == 1 else 0)
    if number not in charger.connectors:
        raise _UnfitError(f"name one of its connectors: {', '.join(map(str, charger.connectors))}")
    return charger.connectors[number]


async def _send(caller: Caller, call: Call, command: ChargerCommand) -> Payload:
    timeout_s = caller.charger.ocpp.call_timeout_s
    return await caller.peer.pass_on(*call, timeout_s, command.valid_until.timestamp())


async def _get_config(
    caller: Caller, call: Call, command: ChargerCommand
) -> tuple[str, str, Payload]:
    """In 2.0.1 the whole configuration follows the answer, as a report in parts."""
    dialect, request_id = caller.dialect, integer(call[1].get("requestId"))
    parts = dialect.reports.setdefault(request_id, []) if request_id else []
    reply = await _send(caller, call, command)
    outcome = dialect.outcome(reply)
    if request_id and outcome.lower() == "accepted":
        async with asyncio.timeout(caller.charger.ocpp.call_timeout_s):
            while not parts or parts[-1].get("tbc"):
                await asyncio.sleep(_REPORT_POLL_S)
    values = {
        key: HIDDEN if is_secret(key) else without_secrets(value)
        for each in (reply, *parts)
        for key, value in dialect.read_config(each).items()
    }
    parts.clear()
    if values:
        return "accepted", "", {"values": values}
    return "rejected", outcome or "the charger has no such key", {}
