"""A virtual charger that speaks OCPP 2.0.1. Each of its connectors is an EVSE."""

import uuid

from controller.ocpp.rpc import Handler
from controller.site.messages import as_time
from sim.rig.dialer import Letter, Payload
from sim.rig.plugs import BATTERY_V, Car, Plug
from sim.rig.station import MAX_STACK_LEVEL, State, Station, Transaction

_TRANSFERS = {1: "AC_single_phase", 2: "AC_two_phase", 3: "AC_three_phase"}


class Station201(Station):
    version = "2.0.1"

    def handlers(self) -> dict[str, Handler]:
        return super().handlers() | {
            "ClearChargingProfile": self._clear_call,
            "GetTransactionStatus": self._transaction_status,
            "GetVariables": lambda call: {
                "getVariableResult": [self._get(each) for each in call["getVariableData"]]
            },
            "SetVariables": lambda call: {
                "setVariableResult": [self._set(each) for each in call["setVariableData"]]
            },
        }

    def _clear_call(self, call: Payload) -> Payload:
        criteria = call.get("chargingProfileCriteria", {})
        return self._clear_profiles(call.get("chargingProfileId"), criteria.get("evseId"), criteria)

    def _composite_call(self, call: Payload) -> Payload:
        schedule = self._composite(call["evseId"], call["duration"], call.get("chargingRateUnit"))
        if schedule is None:
            return {"status": "Rejected"}
        schedule |= {"evseId": call["evseId"], "scheduleStart": self._stamp()}
        return {"status": "Accepted", "schedule": schedule}

    def _transaction_status(self, call: Payload) -> Payload:
        ids = [each.id for each in self.transactions.values()]
        return {
            "ongoingIndicator": call.get("transactionId") in ids,
            "messagesInQueue": not self.dialer.is_idle,
        }

    def _get(self, wanted: Payload) -> Payload:
        value = {
            "SmartChargingCtrlr.RateUnit": ",".join(self._units),
            "SmartChargingCtrlr.ProfileStackLevel": MAX_STACK_LEVEL,
            "SmartChargingCtrlr.PeriodsPerSchedule": self._max_periods,
        }.get(_name(wanted))
        return _outcome(wanted, bool(value)) | ({"attributeValue": str(value)} if value else {})

    def _set(self, wanted: Payload) -> Payload:
        is_known = _name(wanted) == "SampledDataCtrlr.TxUpdatedInterval"
        if is_known:
            self._meter_s = int(wanted["attributeValue"])
        return _outcome(wanted, is_known)

    def _boot(self) -> Payload:
        station = {"vendorName": "flexdepot", "model": "virtual"}
        if "bad_schema" in self.quirks:
            station["serialNumber"] = "0" * 40
        return {"reason": "PowerUp", "chargingStation": station}

    def _status(self, plug: Plug) -> Letter:
        state = "Occupied" if plug.car else "Available"
        status = {
            "evseId": plug.number,
            "connectorId": 1,
            "connectorStatus": "Faulted" if plug.trouble == "faulted" else state,
            "timestamp": self._stamp(),
        }
        return Letter("StatusNotification", status.copy)

    def _tell_state(self, plug: Plug, was: State) -> None:
        state = self._states[plug.number]
        if not plug.car or "Faulted" in (was, state):
            self.dialer.post(self._status(plug))
        if plug.car:
            event = self._event(plug, "Updated", "ChargingStateChanged")
            event["transactionInfo"]["chargingState"] = (
                "SuspendedEVSE" if state == "Faulted" else state
            )
            self.dialer.post(Letter("TransactionEvent", event.copy, True))

    def _start(self, plug: Plug, car: Car, transaction: Transaction) -> None:
        def started(reply: Payload) -> None:
            self._authorized(transaction, reply.get("idTokenInfo", {}))

        transaction.id = str(uuid.uuid4())
        begin = {"value": round(plug.start_kwh * 1000, 3), "context": "Transaction.Begin"}
        event = self._event(plug, "Started", "Authorized") | {
            "evse": {"id": plug.number, "connectorId": 1},
            "idToken": {"idToken": transaction.tag, "type": "ISO14443"},
            "meterValue": [{"timestamp": self._stamp(), "sampledValue": [begin]}],
        }
        self._states[plug.number] = "Available"
        self.dialer.post(self._status(plug))
        self._post_edge(Letter("TransactionEvent", event.copy, True, started))
        if car.stay_h:
            needs = {"evseId": plug.number, "chargingNeeds": self._needs(plug, car, car.stay_h)}
            self.dialer.post(Letter("NotifyEVChargingNeeds", needs.copy, True))

    def _needs(self, plug: Plug, car: Car, stay_h: float) -> Payload:
        needs: Payload = {"departureTime": as_time(plug.began_s + stay_h * 3600).isoformat()}
        is_ac = self.spec.kind == "ac"
        voltage_v = self.voltage_v if is_ac else BATTERY_V
        parameters = {
            "energyAmount": round(car.energy_kwh * 1000),
            "evMaxCurrent": int(car.max_kw * 1000 / voltage_v / (car.phases if is_ac else 1)),
            "evMaxVoltage": int(voltage_v),
        }
        if not is_ac:
            return needs | {"requestedEnergyTransfer": "DC", "dcChargingParameters": parameters}
        return needs | {
            "requestedEnergyTransfer": _TRANSFERS[car.phases],
            "acChargingParameters": parameters | {"evMinCurrent": round(car.min_a)},
        }

    def _stop(self, plug: Plug, transaction: Transaction) -> None:
        event = self._event(plug, "Ended", "EVDeparted") | self._meter_value(plug)
        if "stop_unknown_id" in self.quirks:
            event["transactionInfo"]["transactionId"] = "-1"
        self._post_edge(Letter("TransactionEvent", event.copy, True))

    def _read_meter(self, plug: Plug, *, is_triggered: bool = False) -> None:
        reason = "Trigger" if is_triggered else "MeterValuePeriodic"
        if meter_value := self._meter_value(plug):
            event = self._event(plug, "Updated", reason) | meter_value
            self.dialer.post(Letter("TransactionEvent", event.copy, True))

    def _event(self, plug: Plug, kind: str, reason: str) -> Payload:
        transaction = self.transactions[plug.number]
        transaction.events += 1
        return {
            "eventType": kind,
            "timestamp": self._stamp(),
            "triggerReason": reason,
            "seqNo": transaction.events - 1,
            "offline": not self.dialer.is_connected,
            "transactionInfo": {"transactionId": transaction.id},
        }

    def _meter_value(self, plug: Plug) -> Payload:
        shown = plug.sample()
        values = [
            {"measurand": each.measurand, "value": round(each.value, 3), "context": each.context}
            | {"unitOfMeasure": {"unit": each.unit}}
            | ({"phase": each.phase} if each.phase else {})
            for each in self._measures(plug, shown)
        ]
        sample = {"timestamp": self._stamp(shown.time_s), "sampledValue": values}
        return {"meterValue": [sample]} if values else {}


def _name(wanted: Payload) -> str:
    return f"{wanted['component']['name']}.{wanted['variable']['name']}"


def _outcome(wanted: Payload, is_known: bool) -> Payload:
    status = "Accepted" if is_known else "UnknownVariable"
    return {key: wanted[key] for key in ("component", "variable")} | {"attributeStatus": status}
