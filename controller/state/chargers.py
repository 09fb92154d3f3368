"""What each charger may draw beyond its setpoint: when unreachable, unconfirmed or disobedient."""

import math
from collections.abc import Sequence
from typing import Literal

from controller.flex import Array
from controller.site.circuits import Outlet, Wiring
from controller.site.messages import BridgeStatus, ClearStatus, EvseStatus
from controller.site.settings import Settings
from controller.state.journal import Journal
from controller.state.sessions import CONFIRM_S, FOREVER_S, Session
from controller.state.vehicles import Vehicle

Trouble = Literal["offline", "unconfirmed", "overdrawing"]

MAX_EVSES = 50_000


class Chargers:
    def __init__(self, settings: Settings, wiring: Wiring, journal: Journal) -> None:
        self._wiring, self._journal = wiring, journal
        self._always_reserve = settings.control.reserve_fallback
        self.bridge = BridgeStatus(state="online")
        self.since_s: dict[str, float] = {}
        """When each EVSE's fault last changed."""
        self._standing: Array | None = None
        # Those that confirmed before a restart are out of reach until they say otherwise.
        self.status = {
            evse_id: EvseStatus(evse_id=evse_id, online=False, guarded=guarded)
            for evse_id, guarded in journal.state.guarded.items()
        }

    def hear(self, message: EvseStatus | ClearStatus | BridgeStatus, now_s: float) -> bool:
        """Returns whether a vehicle may now be at risk, or no longer."""
        before = self._standing_of(message)
        if isinstance(message, BridgeStatus):
            self.bridge = message
        elif isinstance(message, ClearStatus):
            self.since_s.pop(message.evse_id, None)
            if self.status.pop(message.evse_id, None):
                del self._journal.state.guarded[message.evse_id]
                self._journal.changes.guarded[message.evse_id] = None
        elif message.evse_id in self.status or len(self.status) < MAX_EVSES:
            if before[1] != message.fault:
                self.since_s[message.evse_id] = now_s
            self.status[message.evse_id] = message
            if self._journal.state.guarded.get(message.evse_id) != message.guarded:
                self._journal.state.guarded[message.evse_id] = message.guarded
                self._journal.changes.guarded[message.evse_id] = message.guarded
        self._standing = None
        return before != self._standing_of(message)

    def carry_over(self, old: "Chargers") -> None:
        self.bridge, self.status, self.since_s = old.bridge, old.status, old.since_s

    def watched(self, vehicles: Sequence[Vehicle]) -> list[int]:
        """The rows of the vehicles for which anything here can matter."""
        return [
            row
            for row, vehicle in enumerate(vehicles)
            if vehicle.outlet.fallback_kw
            or vehicle.session.overdraw_kw
            or vehicle.session.unconfirmed_s is not None
            or vehicle.session.evse_id in self.status
        ]

    def confirms(self, evse_id: str) -> bool:
        return evse_id in self.status

    def offline(self, evse_id: str) -> bool:
        status = self.status.get(evse_id)
        if status is None:
            return False
        return not status.online or (status.bridged and self.bridge.state == "offline")

    def trouble(self, session: Session, now_s: float) -> Trouble | None:
        if self.offline(session.evse_id):
            return "offline"
        if session.unconfirmed_s is not None and now_s - session.unconfirmed_s >= CONFIRM_S:
            return "unconfirmed"
        return "overdrawing" if session.overdraw_kw else None

    def unattended_kw(self, evse_id: str, outlet: Outlet, rated_kw: float) -> float:
        """What the EVSE allows without a valid setpoint."""
        status = self.status.get(evse_id)
        forgets = outlet.charger and outlet.charger.offline_at_max and self.offline(evse_id)
        return rated_kw if forgets or (status and not status.guarded) else outlet.fallback_kw

    def stuck_kw(self, vehicle: Vehicle, trouble: Trouble, now_s: float) -> float:
        """What a charger in trouble may draw, whatever it is told."""
        session = vehicle.session
        held_kw = max(session.held_kw(now_s), session.overdraw_kw)
        if trouble == "overdrawing":
            return held_kw
        unattended_kw = self.unattended_kw(session.evse_id, vehicle.outlet, vehicle.rated_kw)
        return max(held_kw, unattended_kw, session.grant.power_kw if trouble == "offline" else 0)

    def reserved_kw(self, evse_id: str, outlet: Outlet) -> float:
        """What is kept for an EVSE at all times, so that no outage can overload a circuit."""
        status, charger = self.status.get(evse_id), outlet.charger
        reserved_kw = status.stray_kw if status else 0.0
        is_exposed = self.offline(evse_id) or (status and not status.guarded)
        if charger and (status or charger.installed) and (self._always_reserve or is_exposed):
            reserved_kw = max(reserved_kw, self.unattended_kw(evse_id, outlet, outlet.max_kw))
        return reserved_kw or -math.inf

    def standing_load(self) -> Array:
        """The load on each bound of all that is reserved, if every connector took it."""
        if self._standing is None:
            strays = (evse_id for evse_id, status in self.status.items() if status.stray_kw)
            self._standing = sum(
                (
                    outlet.load_per_kw * max(self.reserved_kw(evse_id, outlet), 0)
                    for evse_id in dict.fromkeys([*self._wiring.evse_ids, *strays])
                    for outlet in [self._wiring.outlet(evse_id)]
                ),
                self._wiring.other_load(0),
            )
        return self._standing

    def hold_until_s(self, vehicle: Vehicle, now_s: float) -> float:
        """Until when the present grant may be followed, if it were lowered now."""
        session = vehicle.session
        status = self.status.get(session.evse_id)
        if status is None:
            return now_s + vehicle.response_s
        return session.grant.valid_until_s + vehicle.response_s if status.guarded else FOREVER_S

    def _standing_of(self, message: EvseStatus | ClearStatus | BridgeStatus) -> tuple[object, ...]:
        if isinstance(message, BridgeStatus):
            return (self.bridge.state,)
        status = self.status.get(message.evse_id)
        return self.offline(message.evse_id), status and status.fault
