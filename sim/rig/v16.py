"""A virtual charger that speaks OCPP 1.6J."""

from controller.ocpp.rpc import Handler
from sim.cars import FAULT
from sim.rig.dialer import Letter, Payload
from sim.rig.plugs import Car, Plug
from sim.rig.station import MAX_STACK_LEVEL, State, Station, Transaction


class Station16(Station):
    version = "1.6"

    def handlers(self) -> dict[str, Handler]:
        return super().handlers() | {
            "ChangeConfiguration": self._configure,
            "ClearChargingProfile": lambda call: self._clear_profiles(
                call.get("id"), call.get("connectorId"), call
            ),
            "GetConfiguration": self._configuration,
        }

    def _configuration(self, call: Payload) -> Payload:
        values = {
            # The chargers that take only watts are also those that misspell it.
            "ChargingScheduleAllowedChargingRateUnit": (
                "Current,Power" if "A" in self._units else "W"
            ),
            "ChargeProfileMaxStackLevel": MAX_STACK_LEVEL,
            "ChargingScheduleMaxPeriods": self._max_periods,
        }
        keys = call.get("key") or values
        return {
            "configurationKey": [
                {"key": key, "readonly": True, "value": str(values[key])}
                for key in keys
                if key in values
            ],
            "unknownKey": [key for key in keys if key not in values],
        }

    def _composite_call(self, call: Payload) -> Payload:
        number = call["connectorId"]
        schedule = self._composite(number, call["duration"], call.get("chargingRateUnit"))
        if schedule is None:
            return {"status": "Rejected"}
        found = {
            "connectorId": number,
            "scheduleStart": self._stamp(),
            "chargingSchedule": schedule,
        }
        return {"status": "Accepted"} | found

    def _configure(self, call: Payload) -> Payload:
        if call["key"] != "MeterValueSampleInterval":
            return {"status": "NotSupported"}
        self._meter_s = int(call["value"])
        return {"status": "Accepted"}

    def _boot(self) -> Payload:
        boot = {"chargePointVendor": "flexdepot", "chargePointModel": "virtual"}
        return boot | ({"chargePointSerialNumber": "0" * 40} if "bad_schema" in self.quirks else {})

    def _status(self, plug: Plug, state: str | None = None) -> Letter:
        error = FAULT if plug.trouble == "faulted" else "NoError"
        status = {
            "connectorId": plug.number,
            "errorCode": "Error" if "bad_schema" in self.quirks else error,
            "status": state or self._states[plug.number],
            "timestamp": self._stamp(),
        }
        return Letter("StatusNotification", status.copy)

    def _tell_state(self, plug: Plug, was: State) -> None:
        self.dialer.post(self._status(plug))

    def _start(self, plug: Plug, car: Car, transaction: Transaction) -> None:
        def started(reply: Payload) -> None:
            transaction.id = str(reply["transactionId"])
            self._authorized(transaction, reply["idTagInfo"])

        start = {
            "connectorId": plug.number,
            "idTag": transaction.tag,
            "meterStart": int(plug.start_kwh * 1000),
            "timestamp": self._stamp(),
        }
        self._states[plug.number] = "Available"
        self.dialer.post(self._status(plug, "Preparing"))
        self._post_edge(Letter("StartTransaction", start.copy, True, started))

    def _stop(self, plug: Plug, transaction: Transaction) -> None:
        stop = {"meterStop": int(plug.register_kwh * 1000), "timestamp": self._stamp()}
        if "stop_unknown_id" in self.quirks:
            transaction = Transaction(transaction.tag)
        self._post_edge(_within(transaction, "StopTransaction", stop))

    def _read_meter(self, plug: Plug, *, is_triggered: bool = False) -> None:
        shown = plug.sample()
        values = [
            {"measurand": each.measurand, "unit": each.unit, "context": each.context}
            | {"value": f"{each.value:.3f}"}
            | ({"phase": each.phase} if each.phase else {})
            for each in self._measures(plug, shown)
        ]
        if "noisy_samples" in self.quirks:
            values.append({"value": ""})
        sample = {"timestamp": self._stamp(shown.time_s), "sampledValue": values}
        reading = {"connectorId": plug.number, "meterValue": [sample]}
        if values:
            self.dialer.post(_within(self.transactions[plug.number], "MeterValues", reading))


def _within(transaction: Transaction, action: str, payload: Payload) -> Letter:
    return Letter(action, lambda: payload | {"transactionId": int(transaction.id or -1)}, True)
