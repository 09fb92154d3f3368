"""Vans that draw their setpoints, behind meters that report every ten seconds."""

from collections import defaultdict

from controller.control import Refused
from controller.site.messages import GridReading, Reading
from tests.support.core import HOUR, Site


class Yard(Site):
    """Replace `takes`, `says` and `grid` to make a van or a meter misbehave."""

    def __init__(self, building_kw=None, **toml):
        super().__init__(**toml)
        self.building_kw = building_kw
        self.drawn_kw, self.true_kwh = {}, defaultdict(float)
        self.takes = lambda evse, offer_kw: offer_kw
        self.says = lambda evse, power_kw, kwh: {"power_kw": power_kw, "energy_kwh": kwh}
        self.grid = lambda power_kw: {"power_kw": power_kw}
        self.site_kw, self.refusals, self.alarms = [], [], set()

    def run(self, minutes, every_s=10):
        for _ in range(round(minutes * 60 / every_s)):
            self.drawn_kw = {
                evse: self.takes(evse, each.power_kw) for evse, each in self.setpoints.items()
            }
            self.now_s += every_s
            for evse, power_kw in self.drawn_kw.items():
                self.true_kwh[evse] += power_kw * every_s / HOUR
                if fields := self.says(evse, power_kw, self.true_kwh[evse]):
                    self._tell(Reading(evse_id=evse, session_id=f"s-{evse}", **fields))
            self.site_kw.append((self.building_kw or 0) + sum(self.drawn_kw.values()))
            if self.building_kw is not None and (fields := self.grid(self.site_kw[-1])):
                self._tell(GridReading(**fields))
            self.poll(new_window=self.now_s % self.settings.control.window_s < every_s)
            self.alarms |= self.doubts.items()

    @property
    def doubts(self):
        return self.concerns("meter")

    def concerns(self, kind):
        return {each.subject: each.cause for each in self.view.concerns if each.kind == kind}

    def seconds_over(self, limit_kw):
        return 10 * sum(power_kw > limit_kw + 0.1 for power_kw in self.site_kw)

    def _tell(self, message):
        try:
            self.core.controller.handle(message, self.now_s)
        except Refused as refusal:
            self.refusals.append(str(refusal))
