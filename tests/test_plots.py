from datetime import UTC

import numpy as np

from controller.flex import Batteries
from controller.plots import plan_figure


def test_the_plan_plot_names_what_it_draws(tmp_path):
    power_kw = np.ones((2, 4))
    fleet = Batteries.charging(2 * power_kw, np.ones(2), np.ones(2), np.full(4, 0.25))
    names = ["_van", r"$\bus$"]
    figure = plan_figure(900 * np.arange(5.0), UTC, fleet, 2 * power_kw[:1], power_kw, {}, names)
    figure.savefig(tmp_path / "plan.png")
    assert [[e.get_text().strip() for e in axes.get_legend().texts] for axes in figure.axes] == [
        ["unmanaged", "the plan"],
        ["no. 1", "the plan"],
        [*names, "the plan"],
    ]
    assert {axes.get_ylabel() for axes in figure.axes} == {"kW"}
