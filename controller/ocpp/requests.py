"""A backend's calls to a charger. Most pass as they are, but its profiles stay in the bridge."""

import asyncio
import json
from collections.abc import Callable

from controller.ocpp import tags
from controller.ocpp.backend import Backend
from controller.ocpp.caller import Caller
from controller.ocpp.caps import PURPOSES, Cap
from controller.ocpp.charger import Charger
from controller.ocpp.dialect import tag_in
from controller.ocpp.fields import Payload, integer, mapping, mappings, text, word
from controller.ocpp.letters import Letter
from controller.ocpp.rpc import CallError
from controller.ocpp.transactions import Transactions

_MAX_CAPS = 64
# A change of these would take the charger, or its smart charging, away from the bridge.
_PROTECTED = (
    "authorizationkey",
    "securityprofile",
    "securityctrlr.basicauthpassword",
    "securityctrlr.identity",
    "ocppcommctrlr.networkconfigurationpriority",
    "smartchargingctrlr.enabled",
)
_ACCEPTED, _REJECTED = {"status": "Accepted"}, {"status": "Rejected"}


class Requests:
    def __init__(self, charger: Charger, transactions: Transactions, backend: Backend) -> None:
        self.caller: Caller | None = None
        """None while the charger is away."""
        self._charger = charger
        self._transactions = transactions
        self._backend = backend

    async def answer(self, action: str, call: Payload) -> Payload:
        local: dict[str, Callable[[Payload], Payload]] = {
            "ClearChargingProfile": self._clear,
            "GetChargingProfiles": self._report,
            "SetChargingProfile": self._set,
            "SetNetworkProfile": lambda _: self._refuse(action),
        }
        if action in local:
            return local[action](call)
        if action == "ChangeConfiguration" and word(call.get("key")) in _PROTECTED:
            return self._refuse(text(call.get("key")))
        if action == "SetVariables":
            return await self._set_variables(call)
        if action in ("RemoteStartTransaction", "RequestStartTransaction"):
            return await self._start(action, call)
        if action == "RemoteStopTransaction":
            call = call | {"transactionId": self._own_id(call.get("transactionId"))}
        return await self._pass(action, call)

    async def _pass(self, action: str, call: Payload) -> Payload:
        caller = self.caller
        if caller is None or caller.dialect.version != self._backend.version:
            raise CallError("GenericError", "the charger is not connected")
        try:
            return await caller.peer.pass_on(action, call, self._charger.ocpp.call_timeout_s)
        except TimeoutError:
            raise CallError("GenericError", "the charger did not answer") from None

    async def _start(self, action: str, call: Payload) -> Payload:
        """Its profile is held first, since the transaction may begin before the answer comes."""
        body, caps = mapping(call.get("chargingProfile")), self._charger.memory.caps
        cap = Cap.read(body, _connector_in(call) or 0, self._charger.clock.now_s())
        if cap and cap.purpose == "transaction":
            self._hold(cap)
        tags.learn(self._charger, tag_in(call), "accepted")
        answer = await self._pass(action, {k: v for k, v in call.items() if k != "chargingProfile"})
        if cap in caps and word(answer.get("status")) != "accepted":
            self._keep([each for each in caps if each is not cap])
        return answer

    async def _set_variables(self, call: Payload) -> Payload:
        passed, refused = [], []
        for each in mappings(call.get("setVariableData")):
            place = {part: each.get(part) for part in ("component", "variable")}
            name = ".".join(text(mapping(part).get("name")) for part in place.values())
            if name.lower() in _PROTECTED:
                refused.append(place | {"attributeStatus": self._refuse(name)["status"]})
            else:
                passed.append(each)
        if not refused:
            return await self._pass("SetVariables", call)
        rest = call | {"setVariableData": passed}
        answer = await self._pass("SetVariables", rest) if passed else {}
        return answer | {"setVariableResult": mappings(answer.get("setVariableResult")) + refused}

    def _set(self, call: Payload) -> Payload:
        charger, number = self._charger, _connector_in(call)
        body = mapping(call.get("csChargingProfiles") or call.get("chargingProfile"))
        cap = None if number is None else Cap.read(body, number, charger.clock.now_s())
        if cap is None or number not in (0, *charger.connectors):
            return _REJECTED
        if cap.purpose == "max" and cap.connector:
            return _REJECTED
        if cap.purpose == "transaction":
            live = (each for each in self._transactions.live.values() if each.connector == number)
            running = [each.transaction_id for each in live] if number else []
            named = body.get("transactionId")
            cap.transaction_id = str(self._own_id(named)) if named else next(iter(running), None)
            if cap.transaction_id not in running:
                return _REJECTED
        return _ACCEPTED if self._hold(cap) else _REJECTED

    def _clear(self, call: Payload) -> Payload:
        caps, number = self._charger.memory.caps, call.get("id", call.get("chargingProfileId"))
        criteria = mapping(call.get("chargingProfileCriteria")) or call
        if number is None:
            kept = [each for each in caps if not _matches(each, criteria, _connector_in(criteria))]
        else:
            kept = [each for each in caps if each.id != integer(number)]
        if len(kept) == len(caps):
            return {"status": "Unknown"}
        self._keep(kept)
        return _ACCEPTED

    def _report(self, call: Payload) -> Payload:
        criteria = mapping(call.get("chargingProfile"))
        ids, sources = criteria.get("chargingProfileId"), criteria.get("chargingLimitSource")
        found: dict[int, list[Payload]] = {}
        for cap in self._charger.memory.caps if not sources or "CSO" in sources else ():
            if _matches(cap, criteria, _connector_in(call)) and (not ids or cap.id in ids):
                found.setdefault(cap.connector, []).append(json.loads(cap.body))
        for number, bodies in sorted(found.items()):
            report = {"requestId": call.get("requestId"), "chargingLimitSource": "CSO"}
            report |= {"evseId": number, "chargingProfile": bodies, "tbc": number < max(found)}
            letter = Letter("2.0.1", "ReportChargingProfiles", report)
            asyncio.get_running_loop().call_soon(self._backend.post, letter)
        return _ACCEPTED if found else {"status": "NoProfiles"}

    def _hold(self, cap: Cap) -> bool:
        others = [each for each in self._charger.memory.caps if not cap.replaces(each)]
        if len(others) < _MAX_CAPS:
            self._keep([*others, cap])
        return len(others) < _MAX_CAPS

    def _keep(self, caps: list[Cap]) -> None:
        self._charger.memory.caps[:] = caps
        self._transactions.caps_changed()
        self._charger.settle()

    def _own_id(self, theirs: object) -> object:
        """Only 1.6 has ids that a backend assigns."""
        number = integer(theirs) if self._backend.version == "1.6" else None
        return theirs if number is None else self._backend.letters.own_id(number)

    def _refuse(self, what: str) -> Payload:
        event = "refused the backend a change that would take the charger from the bridge"
        self._charger.log.warning(event, change=what)
        return _REJECTED


def _connector_in(call: Payload) -> int | None:
    return integer(call.get("connectorId", call.get("evseId")))


def _matches(cap: Cap, criteria: Payload, number: int | None) -> bool:
    purpose = word(criteria.get("chargingProfilePurpose"))
    return (
        number in (None, cap.connector)
        and integer(criteria.get("stackLevel")) in (None, cap.level)
        and (not purpose or PURPOSES.get(purpose) == cap.purpose)
    )
