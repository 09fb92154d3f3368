"""The control core on a clock that the test moves, with chargers that draw their setpoints."""

from collections import defaultdict
from datetime import UTC, datetime

from controller.site.messages import ClearSetpoint, Event, Reading, Setpoint, as_time
from controller.site.settings import Settings
from sim.policies import Core

MONDAY_S = datetime(2026, 3, 2, tzinfo=UTC).timestamp()
HOUR = 3600


class Site:
    """Keyword arguments are sections of site.toml. It is 8:00 on a Monday."""

    def __init__(self, *, now_s=MONDAY_S + 8 * HOUR, state=None, roster=(), tariff=None, **toml):
        self.settings = Settings.model_validate({"offers": {"enabled": False}} | toml)
        self.core = Core(self.settings, state, roster, tariff)
        self.core.wants_offer = lambda now_s: self.offering
        self.offering = True
        """Set it to False to save the time that further offers take."""
        self.now_s = now_s
        self.setpoints = {}
        self.heard = []
        self.energy_kwh = defaultdict(float)
        self.trace = []
        """The start, end and total power of each span in which no setpoint changed."""

    def at(self, hours):
        return as_time(self.now_s + hours * HOUR)

    def send(self, *messages):
        for message in messages:
            self.core.controller.handle(message, self.now_s)
        return self.poll()

    def poll(self, new_window=False):
        messages = self.core.poll(self.now_s, new_window)
        for message in messages:
            if isinstance(message, Setpoint):
                self.setpoints[message.evse_id] = message
            elif isinstance(message, ClearSetpoint):
                self.setpoints.pop(message.evse_id, None)
        self.heard += messages
        return messages

    def event(self, evse, kind="plug_in", *, hours=None, kwh=None, **fields):
        departure = None if hours is None else self.at(hours)
        fields = {"session_id": f"s-{evse}", "departure": departure, "energy_kwh": kwh} | fields
        return Event(evse_id=evse, type=kind, **fields)

    def plug_in(self, evse, hours=None, kwh=None, **fields):
        return self.send(self.event(evse, hours=hours, kwh=kwh, **fields))

    def plug_out(self, evse, **fields):
        return self.send(self.event(evse, "plug_out", **fields))

    def read(self, evse, **fields):
        return self.send(Reading(evse_id=evse, session_id=f"s-{evse}", **fields))

    def wait(self, seconds):
        end_s, window_s = self.now_s + seconds, self.settings.control.window_s
        while self.now_s < end_s:
            window_end_s = (self.now_s // window_s + 1) * window_s
            next_s = min(end_s, window_end_s, max(self.core.next_s, self.now_s + 1e-3))
            for evse, setpoint in self.setpoints.items():
                self.energy_kwh[evse] += setpoint.power_kw * (next_s - self.now_s) / HOUR
            self.trace.append((self.now_s, next_s, self.total_kw))
            self.now_s = next_s
            self.poll(new_window=next_s == window_end_s)

    def mean_kw(self, start_s, end_s):
        spans = ((min(end, end_s) - max(start, start_s), kw) for start, end, kw in self.trace)
        return sum(seconds * kw for seconds, kw in spans if seconds > 0) / (end_s - start_s)

    def kw(self, evse):
        return self.setpoints[evse].power_kw

    @property
    def total_kw(self):
        return sum(setpoint.power_kw for setpoint in self.setpoints.values())

    @property
    def view(self):
        view = self.core.controller.view(self.now_s)
        assert self.core.controller.concerns(self.now_s) == view.concerns
        return view

    def vehicle(self, evse):
        [found] = [each for each in self.view.vehicles if each.evse_id == evse]
        return found

    def latest(self, kind):
        return next(each for each in reversed(self.heard) if isinstance(each, kind))
