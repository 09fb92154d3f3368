"""Who is due: the bookings that were sent, and one for each line of the roster."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from controller.site.calendar import DAY_S
from controller.site.messages import Request
from controller.site.settings import Settings
from controller.state.garage import Garage
from controller.state.meters.charge import Report
from controller.state.session_book import SessionBook
from controller.state.sessions import Session
from controller.state.timetable import Shift
from controller.state.vehicles import Vehicle

NO_SHOW_S = 2 * 3600.0
"""A vehicle that is this late is no longer planned for, though it keeps its booking."""
REPORT_S = 2 * DAY_S
"""How long a charge that was reported before plug-in is of use."""


@dataclass(frozen=True, slots=True)
class Absence:
    """A vehicle that is overdue to plug in."""

    vehicle_id: str
    due_s: float
    departure_s: float


class Bookings:
    def __init__(self, settings: Settings, book: SessionBook, garage: Garage) -> None:
        self._defaults, self._book, self._garage = settings.vehicles, book, garage
        self._ahead_s = settings.control.horizon_h * 3600
        ratings_kw = sorted(
            each.max_kw for each in map(garage.wiring.outlet, garage.wiring.evse_ids)
        )
        self._usual_kw = ratings_kw[len(ratings_kw) // 2] if ratings_kw else None
        self._rostered: dict[Shift, Vehicle] = {}

    def forget(self, vehicle_id: str | None = None) -> None:
        """Something new is known of this vehicle, or of all."""
        kept = self._rostered.items() if vehicle_id else ()
        self._rostered = {
            shift: each for shift, each in kept if shift.line.vehicle_id != vehicle_id
        }

    def leaves_s(self, booking: Session) -> float:
        departure, shift = booking.request.departure, self._garage.shift_of(booking)
        usual_s = shift.departure_s if shift else booking.arrival_s + 3600 * self._defaults.stay_h
        return departure.timestamp() if departure else usual_s

    def rostered(self, here: Mapping[str, Vehicle], now_s: float) -> list[Vehicle]:
        """A vehicle for each shift within the horizon that nothing else stands for."""
        self._rostered = {
            shift: self._rostered.get(shift) or self._book_in(shift, due_s, now_s)
            for shift, due_s in self._open_shifts(here, now_s)
            if shift.due_s is None or now_s <= due_s + NO_SHOW_S
        }
        return list(self._rostered.values())

    def absent(self, here: Mapping[str, Vehicle], now_s: float) -> list[Absence]:
        """Each vehicle once. `here` has those that are plugged in, by their ids."""
        due = [
            Absence(each.request.vehicle_id or each.session_id, each.arrival_s, self.leaves_s(each))
            for each in self._book.bookings.values()
            if each.arrival_s < now_s
        ]
        for shift, _ in self._open_shifts(here, now_s):
            due_s = shift.due_s
            if due_s is None and (vehicle := self._rostered.get(shift)):
                # With no time in the roster, it is overdue once it can only just be filled.
                fill_s = 3600 * vehicle.expected.energy_kwh / max(vehicle.rated_kw, 1)
                due_s = max(shift.departure_s - fill_s - 3600, vehicle.session.arrival_s)
                due_s -= self._defaults.overdue_s
            due.append(Absence(shift.line.vehicle_id, due_s or now_s, shift.departure_s))
        overdue = {
            each.vehicle_id: each
            for each in sorted(due, key=lambda each: -each.departure_s)
            if each.due_s + self._defaults.overdue_s < now_s < each.departure_s
            and each.vehicle_id not in here
        }
        return list(reversed(overdue.values()))

    def _open_shifts(
        self, here: Mapping[str, Vehicle], now_s: float
    ) -> Iterator[tuple[Shift, float]]:
        """With the time at which each is due."""
        timetable = self._garage.timetable
        booked_s: dict[str | None, list[float]] = {}
        for booking in self._book.bookings.values() if timetable.vehicle_ids else ():
            booked_s.setdefault(booking.request.vehicle_id, []).append(booking.arrival_s)
        for vehicle_id in timetable.vehicle_ids:
            plugged, last = here.get(vehicle_id), self._garage.last_stays.get(vehicle_id)
            for shift in timetable.shifts(vehicle_id, now_s):
                due_s = self._due_s(shift, plugged)
                if due_s > now_s + self._ahead_s:
                    break
                # A stay belongs to the first departure after its arrival.
                starts_s = [*booked_s.get(vehicle_id, ())]
                starts_s += [plugged.session.arrival_s] if plugged else []
                starts_s += [last.arrival_s] if last and last.departure_s > due_s else []
                if not any(shift.free_s <= each < shift.departure_s for each in starts_s):
                    yield shift, due_s

    def _due_s(self, shift: Shift, plugged: Vehicle | None) -> float:
        """Where the roster does not say, it is taken to stay as long as it last did."""
        if shift.due_s is not None:
            return shift.due_s
        stay_s = 3600 * self._defaults.stay_h
        if plugged:
            stay_s = plugged.expected.departure_s - plugged.session.arrival_s
        elif last := self._garage.last_stays.get(shift.line.vehicle_id):
            stay_s = last.departure_s - last.arrival_s
        # It has to be out on its round for a while.
        return max(
            shift.departure_s - stay_s, shift.free_s + (shift.departure_s - shift.free_s) / 4
        )

    def _book_in(self, shift: Shift, due_s: float, now_s: float) -> Vehicle:
        """It is expected on the charger that it last used, and with the charge that it last had."""
        vehicle_id = shift.line.vehicle_id
        last, known = self._garage.last_stays.get(vehicle_id), self._garage.known(vehicle_id)
        request = Request(vehicle_id=vehicle_id, max_kw=last.max_kw if last else self._usual_kw)
        name = f"roster {vehicle_id} {shift.departure_s:.0f}"
        session = Session((last and last.evse_id) or "", name, due_s, request, now_s, True)
        session.due_s = due_s
        # A vehicle that is still on the road has not used all that it will.
        is_fresh = shift.free_s < known.soc_s and due_s - known.soc_s < REPORT_S
        percents = [last.soc_percent if last else None, known.soc_percent if is_fresh else None]
        if (
            percent := min((each for each in percents if each is not None), default=None)
        ) is not None:
            session.charge.take(Report(percent, 0.0), "guess", None, now_s)
        vehicle = self._garage.vehicle(session)
        vehicle.rostered = True
        return vehicle
