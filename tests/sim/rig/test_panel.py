import pytest

from controller.site.settings import Settings
from sim.rig.panel import Panel
from sim.rig.plugs import Draw

SETTINGS = Settings.model_validate(
    {
        "site": {"limit_kw": 20},
        "circuits": [{"id": "row", "limit_a": 20}],
        "chargers": [
            {"id": "turned", "circuit": "row", "wiring": ["L2", "L3", "L1"]},
            {"id": "across", "circuit": "row", "phases": 1, "line_to_line": True},
        ],
    }
)


def test_currents_add_up_on_their_lines_and_the_briefest_overload_is_kept():
    panel, (turned, across) = Panel(SETTINGS), SETTINGS.chargers
    panel.measure("turned.1", turned, Draw(3.68, 1))
    panel.measure("across.1", across, Draw(3.98, 1))
    panel.measure("across.1", across, Draw())
    breakers = panel.read()
    peaks = {"site": 7.66, "row L1": 10, "row L2": 26, "row L3": 0}
    assert {each.name: each.peak for each in breakers} == pytest.approx(peaks)
    assert [each.name for each in breakers if each.longest_over_s is not None] == ["row L2"]
    assert [round(each.load, 2) for each in breakers] == [3.68, 0, 16, 0]
