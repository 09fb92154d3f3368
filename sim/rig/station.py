"""A virtual OCPP charger, as far as both versions agree: its profiles, meter and transactions."""

import math
from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal, NamedTuple

from controller.ocpp.rpc import CallError, Handler
from controller.site.settings import ChargerSettings, Settings
from sim.meters import Sample
from sim.rig.dialer import Address, Dialer, Letter, Payload
from sim.rig.plugs import BATTERY_V, Car, Plug, VirtualCharger
from sim.rig.profiles import Limit, Profile, Store
from sim.rig.quirks import Quirk

State = Literal["Available", "Charging", "SuspendedEV", "SuspendedEVSE", "Faulted"]

MAX_STACK_LEVEL = 3
REGISTER = "Energy.Active.Import.Register"
_BEHIND_S = 10.0
_ZONE_S = 3600.0


@dataclass
class Transaction:
    tag: str
    id: str | None = None
    """In 1.6, None until the start has been answered."""
    is_refused: bool = False
    is_unlimited: bool = False
    events: int = 0


class Measure(NamedTuple):
    measurand: str
    value: float
    unit: str
    phase: str | None = None
    context: str = "Sample.Periodic"


class Station(VirtualCharger):
    version: str

    def __init__(
        self,
        settings: Settings,
        spec: ChargerSettings,
        meter_s: float = 60.0,
        quirks: Collection[Quirk] = (),
    ) -> None:
        super().__init__(settings, spec, meter_s)
        self.quirks = quirks
        self.store = Store(self.version)
        self.received: list[tuple[Profile, str]] = []
        """Every profile that it was sent, with its answer."""
        self.transactions: dict[int, Transaction] = {}
        self.dialer = Dialer(self, Address.of(settings))
        self._states: dict[int, State] = dict.fromkeys(self.plugs, "Available")
        self._has_booted = False
        self._clock_offset_s = _ZONE_S * ("local_clock" in quirks)
        self._clock_offset_s -= _BEHIND_S * ("clock_behind" in quirks)
        self._max_periods = 1 if "one_period" in quirks else 24
        self._units = ["W"] if "watts_only" in quirks else ["A", "W"]

    def disconnect(self, *, silently: bool = False) -> None:
        self.dialer.disconnect(silently=silently)

    def reconnect(self) -> None:
        self.dialer.reconnect()

    def reboot(self) -> None:
        self.disconnect()
        self._has_booted = False
        for number, plug in self.plugs.items():
            if car := plug.car:
                self._forget(plug)
                plug.connect(None)
                self.plug_in(car, number)
        self.reconnect()

    def limits(self, plug: Plug, now_s: float) -> tuple[list[Limit], float]:
        store, offset_s = self.store, self._clock_offset_s
        when = now_s + offset_s, plug.began_s + offset_s
        transaction = self.transactions[plug.number]
        limit = store.limit("transaction", plug.number, *when)
        if not (
            "no_default_after_setpoint" in self.quirks and store.stack("transaction", plug.number)
        ):
            limit = limit or store.limit("default", plug.number, *when)
        limits = [limit] if limit else []
        if most := store.limit("max", 0, *when):
            limits.append(most._replace(value=most.value / len(self.transactions)))
        if "watts_ignored" in self.quirks:
            limits = [each for each in limits if each.unit != "W"]
        if "ignores_limits" in self.quirks or transaction.is_unlimited:
            limits = []
        if transaction.is_refused:
            limits = [Limit(0, "A")]
        return limits, store.next_change_s(*when) - offset_s

    def refreshed(self, plug: Plug) -> None:
        state: State = "Available"
        if plug.car:
            idle: State = "SuspendedEV" if plug.offer.power_kw else "SuspendedEVSE"
            state = "Charging" if plug.draw.power_kw else idle
        if plug.trouble == "faulted":
            state = "Faulted"
        was, self._states[plug.number] = self._states[plug.number], state
        if state != was:
            self._tell_state(plug, was)

    def handlers(self) -> dict[str, Handler]:
        handlers: dict[str, Handler] = {
            "SetChargingProfile": self._set_profile,
            "TriggerMessage": self._trigger,
        }
        if "no_composite" not in self.quirks:
            handlers["GetCompositeSchedule"] = self._composite_call
        return handlers

    def greeting(self) -> list[Letter]:
        statuses = [self._status(plug) for plug in self.plugs.values()]
        if self._has_booted:
            return [] if "silent_reconnect" in self.quirks else statuses
        return [Letter("BootNotification", self._boot, on_reply=self._booted), *statuses]

    def hung_up(self) -> None:
        if "forgets_profiles" in self.quirks:
            self.store.clear()
            self._refresh()

    async def _keep_connected(self) -> None:
        await self.dialer.run()

    def _booted(self, reply: Payload) -> None:
        self._has_booted, self.dialer.heartbeat_s = True, reply["interval"]

    # Profiles

    def _set_profile(self, call: Payload) -> Payload | None:
        profile = Profile.parse(call)
        try:
            status = self._judge(profile)
        except CallError as error:
            self.received.append((profile, error.code))
            raise
        self.received.append((profile, status or "nothing"))
        if status == "Accepted":
            for number, transaction in self.transactions.items():
                if profile.connector in (0, number):
                    wakes = self._states[number] == "SuspendedEVSE" and profile.periods[0][1].value
                    transaction.is_unlimited = "wakes_unlimited" in self.quirks and bool(wakes)
            self._refresh()
        return {"status": status} if status else None

    def _judge(self, profile: Profile) -> str | None:
        """Installs a profile if it can, and gives the answer. None is silence."""
        quirks = self.quirks
        if rule := profile.breach(self.version):
            self.breaches.append(f"a profile breaks the rule that {rule}")
            return "Rejected"
        if "whole_amperes" in quirks and any(limit.value % 1 for _, limit in profile.periods):
            raise CallError("FormationViolation", "the limit is not a whole number")
        if "absolute_only" in quirks and profile.kind == "Relative":
            raise CallError("PropertyConstraintViolation", "the profile must not be Relative")
        if profile.purpose == "transaction":
            if "silent_tx_profile" in quirks:
                return None
            if "no_tx_profile" in quirks:
                return "NotSupported" if self.version == "1.6" else "Rejected"
            transaction = self.transactions.get(profile.connector)
            if transaction is None or transaction.id != profile.transaction_id:
                return "Rejected"
        fits = (
            profile.connector in (0, *self.plugs)
            and profile.unit in self._units
            and len(profile.periods) <= self._max_periods
            and profile.level <= (0 if "level_zero_only" in quirks else MAX_STACK_LEVEL)
            and (profile.kind == "Relative" or "relative_only" not in quirks)
        )
        return "Accepted" if fits and self.store.install(profile) else "Rejected"

    def _composite(self, number: int, duration_s: int, unit: str | None) -> Payload | None:
        """What its profiles allow a car on this connector, or one that plugs in now."""
        plug, unit = self.plugs.get(number), unit or self._units[0]
        if plug is None or unit not in self._units:
            return None
        now_s = self.clock.now_s() + self._clock_offset_s
        began_s = plug.began_s + self._clock_offset_s if plug.car else now_s
        periods: list[Payload] = []
        time_s = now_s
        while time_s < now_s + duration_s:
            store, when = self.store, (time_s, began_s)
            own = store.limit("transaction", number, *when) or store.limit("default", number, *when)
            limits = [each for each in (own, store.limit("max", 0, *when)) if each]
            limit = min(self._in_unit(each, unit) for each in (*limits, self._rating))
            start_s = math.ceil(time_s - now_s)
            periods = [each for each in periods if each["startPeriod"] < start_s]
            if not periods or periods[-1]["limit"] != limit:
                periods.append({"startPeriod": start_s, "limit": limit})
            time_s = store.next_change_s(*when)
        schedule = {"duration": duration_s, "chargingRateUnit": unit}
        return schedule | {"chargingSchedulePeriod": periods}

    @property
    def _rating(self) -> Limit:
        if self.spec.kind == "dc":
            return Limit((self.spec.max_kw or 0) * 1000, "W")
        return Limit(self.spec.max_a, "A")

    def _in_unit(self, limit: Limit, unit: str) -> float:
        phases = min(limit.phases, self.spec.phases)
        watts_per_a = BATTERY_V if self.spec.kind == "dc" else self.voltage_v * phases
        factors = {("A", "W"): watts_per_a, ("W", "A"): 1 / watts_per_a}
        return round(limit.value * factors.get((limit.unit, unit), 1), 1)

    def _clear_profiles(
        self, number: int | None, connector: int | None, criteria: Payload
    ) -> Payload:
        purpose, level = criteria.get("chargingProfilePurpose"), criteria.get("stackLevel")
        can_clear = "no_clear" not in self.quirks
        found = can_clear and self.store.clear(number, connector, purpose, level)
        self._refresh()
        return {"status": "Accepted" if found else "Unknown"}

    def _refresh(self) -> None:
        for plug in self.plugs.values():
            plug.refresh()

    def _trigger(self, call: Payload) -> Payload:
        plug = self.plugs.get(call.get("connectorId") or call.get("evse", {}).get("id"))
        wanted = call["requestedMessage"]
        if plug and wanted == "StatusNotification":
            self.dialer.post(self._status(plug))
        elif plug and plug.car and wanted in ("MeterValues", "TransactionEvent"):
            self._read_meter(plug, is_triggered=True)
        else:
            return {"status": "Rejected"}
        return {"status": "Accepted"}

    # Transactions

    def _began(self, plug: Plug, car: Car) -> None:
        transaction = Transaction(car.vehicle_id or plug.evse_id[-20:])
        self.transactions[plug.number] = transaction
        self._start(plug, car, transaction)
        self._refresh()

    def _ended(self, plug: Plug) -> None:
        if "no_stop" not in self.quirks:
            self._stop(plug, self.transactions[plug.number])
        self._forget(plug)
        self._refresh()

    def _forget(self, plug: Plug) -> None:
        del self.transactions[plug.number]
        self.store.clear(connector=plug.number, purpose="TxProfile")

    def _post_edge(self, letter: Letter) -> None:
        """For the start or the end of a transaction."""
        for _ in range(2 if "repeats_transactions" in self.quirks else 1):
            self.dialer.post(letter)

    def _authorized(self, transaction: Transaction, verdict: Payload) -> None:
        transaction.is_refused = verdict.get("status", "Accepted") != "Accepted"
        self._refresh()

    def _stamp(self, time_s: float | None = None) -> str:
        time_s = (time_s or self.clock.now_s()) + self._clock_offset_s
        if "local_stamps" in self.quirks:
            time_s += _ZONE_S
        return datetime.fromtimestamp(time_s, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"

    def _measures(self, plug: Plug, sample: Sample) -> list[Measure]:
        quirks, measures = self.quirks, []
        if sample.energy_kwh is not None:
            energy_kwh = sample.energy_kwh + plug.start_kwh * ("session_register" not in quirks)
            measures.append(
                Measure(REGISTER, energy_kwh * (1 if "kwh_as_wh" in quirks else 1000), "Wh")
            )
        if sample.power_kw is not None:
            per_kw, unit = (1, "kW") if "power_in_kw" in quirks else (1000, "W")
            measures.append(Measure("Power.Active.Import", sample.power_kw * per_kw, unit))
        for n, current_a in enumerate((sample.currents_a or ())[: self.spec.phases], 1):
            measures.append(Measure("Current.Import", current_a, "A", f"L{n}"))
        if sample.soc_percent is not None:
            measures.append(Measure("SoC", sample.soc_percent, "Percent"))
        if "noisy_samples" in quirks:
            measures += [
                Measure(REGISTER, plug.start_kwh * 1000, "Wh", context="Transaction.Begin"),
                Measure("Current.Import", 40, "A", "N"),
            ]
        if "bad_schema" in quirks:
            measures += [Measure("Frequency", 50, "Hz"), Measure("Vendor.Rssi", -60, "dBm")]
        return measures

    @abstractmethod
    def _read_meter(self, plug: Plug, *, is_triggered: bool = False) -> None: ...

    @abstractmethod
    def _composite_call(self, call: Payload) -> Payload: ...

    @abstractmethod
    def _boot(self) -> Payload: ...

    @abstractmethod
    def _status(self, plug: Plug) -> Letter: ...

    @abstractmethod
    def _tell_state(self, plug: Plug, was: State) -> None: ...

    @abstractmethod
    def _start(self, plug: Plug, car: Car, transaction: Transaction) -> None: ...

    @abstractmethod
    def _stop(self, plug: Plug, transaction: Transaction) -> None: ...
