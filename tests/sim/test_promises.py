"""The judge of readiness finds each way of being wrong."""

import pytest

from sim.promises import Look, Promises, Said, Visit

H = 3600
FULL, SHORT = Visit("cp", 0, 8 * H, 6 * H), Visit("cp", 0, 8 * H, None)
LATE_FAULT = Visit("cp", 0, 8 * H, None, cause_s=7.5 * H)


@pytest.mark.parametrize(
    ("visit", "at_risk_h", "estimate_h", "complaint"),
    [
        (FULL, (0, 0), 6.4, None),
        (FULL, (0, 0), 6.6, "cp's estimate was +36 min out"),
        (FULL, (0, 0), 0, "cp's estimate was missing"),
        (FULL, (1, 2), 6, None),
        (FULL, (6, 6.5), 6, "cp left full, and was at risk 95 min before"),
        (SHORT, (7, 8), 0, None),
        (SHORT, (7.1, 8), 0, "cp left short, and was not at risk 55 min before"),
        (SHORT, (1, 7.5), 0, "cp left short, and was not at risk 5 min before"),
        (LATE_FAULT, (7.55, 8), 0, None),
        (LATE_FAULT, (7.7, 8), 0, "cp left short, and was not at risk 20 min before"),
    ],
)
def test_what_was_said_is_held_against_what_happened(visit, at_risk_h, estimate_h, complaint):
    def said(hour):
        at_risk = at_risk_h[0] <= hour < at_risk_h[1]
        return Said("at_risk" if at_risk else "on_time", estimate_h * H or None)

    promises = Promises([Look(t, {"cp": said(t / H)}) for t in range(0, 9 * H, 300)], [visit])
    found = [*promises.unwarned(), *promises.false_alarms(), *promises.bad_estimates()]
    assert found == ([complaint] if complaint else [])
