"""Plain MQTT chargers for the benchmarks of the daemon."""

import random
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from sim.probe import Probe


@dataclass
class Car:
    """Times are by `time.monotonic`."""

    evse: int
    session_id: str
    plugged_s: float
    read_s: float
    energy_kwh: float = 0.0
    vehicle_id: str | None = None
    left_s: float | None = None


class Chargers:
    """Their cars draw their setpoints."""

    def __init__(self, probe: Probe, seed: int) -> None:
        self.cars: list[Car] = []
        """All that ever came."""
        self.present: dict[int, Car] = {}
        self.random = random.Random(seed)
        self._probe = probe

    def plug_in(self, evse: int) -> Car:
        now_s = time.monotonic()
        car = self.present[evse] = Car(evse, f"s{len(self.cars)}", now_s, now_s)
        self.cars.append(car)
        stay_h, max_kw = self.random.uniform(2, 14), self.random.choice([7.4, 11.0, 22.0])
        self._send(
            car,
            "plug_in",
            departure=datetime.now(UTC) + timedelta(hours=stay_h),
            energy_kwh=min(self.random.uniform(5, 50), 0.8 * stay_h * max_kw),
            max_kw=max_kw,
        )
        return car

    def identify(self, evse: int) -> None:
        car = self.present[evse]
        car.vehicle_id = f"van-{car.session_id}"
        self._send(car, "update", vehicle_id=car.vehicle_id)

    def plug_out(self, evse: int) -> None:
        car = self.present.pop(evse)
        car.left_s = time.monotonic()
        self._send(car, "plug_out", time=datetime.now(UTC))

    def setpoint_kw(self, car: Car) -> float | None:
        heard = self._probe.latest.get(f"evse/{car.evse}/setpoint")
        body = (heard and heard.body) or {}
        return body["power_kw"] if body.get("session_id") == car.session_id else None

    def read_meter(self, evse: int) -> None:
        if (car := self.present.get(evse)) is None:
            return
        power_kw, now_s = self.setpoint_kw(car) or 0.0, time.monotonic()
        car.energy_kwh, car.read_s = car.energy_kwh + power_kw * (now_s - car.read_s) / 3600, now_s
        reading = {"session_id": car.session_id, "power_kw": power_kw, "energy_kwh": car.energy_kwh}
        self._probe.publish(f"evse/{evse}/meter", reading, qos=0)

    def _send(self, car: Car, kind: str, **fields: object) -> None:
        event = {"type": kind, "session_id": car.session_id} | fields
        self._probe.publish(f"evse/{car.evse}/event", event)
