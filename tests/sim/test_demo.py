"""The demo's night and a morning like the rig's, through the control core in virtual time."""

from controller.site.records import Stay
from controller.site.settings import Settings
from controller.store import Store
from sim.demo_depot import ABSENT_VAN, FAULTY_EVSE, make_night, record_past
from sim.depot import Depot
from sim.policies import Core
from sim.promises import Promises, Visit
from sim.watch import Watch
from sim.world import Mishap, World


def play(folder, seed):
    night = make_night(folder, speed=1, seed=seed)
    with Store(folder / "past.db") as store:
        record_past(night, store)
    with Store(folder / "past.db") as store:
        core = Core(night.world.settings, store.state, night.roster, night.tariff)
        assert len(store.state.history) == 48
    return watched(night.world, core)


def watched(world, core):
    watch = Watch(core, every_s=60)
    depot = Depot(world, watch)
    depot.run()
    causes_s = {each.evse_id: each.start_s for each in world.mishaps}
    visits = [
        Visit(
            c.evse_id, c.stay.arrival_s, c.stay.departure_s, c.ready_s, causes_s.get(c.evse_id, 0)
        )
        for c in depot.cars
    ]
    return depot, watch, visits


def test_the_night_is_told_as_it_turns_out(tmp_path):
    depot, watch, visits = play(tmp_path, seed=1)
    promises = Promises(watch.looks, visits)
    assert [each.evse_id for each in visits if each.ready_s is None] == [FAULTY_EVSE]
    assert [*promises.unwarned(), *promises.false_alarms(), *promises.bad_estimates()] == []
    assert len(promises.errors_s()) == 22
    assert [a.concern.subject for a in watch.alarms if a.concern.kind == "absent"] == [ABSENT_VAN]
    assert (depot.violations, watch.distrust) == (0, [])


def test_equal_vans_on_confirming_chargers_beside_a_fault_and_a_sleeper():
    start_s, chargers = 1_772_589_600, [{"id": f"cp{n}", "max_a": 16} for n in range(10)]
    settings = Settings.model_validate({"site": {"limit_kw": 50}, "chargers": chargers})
    stays = [Stay(f"s{n}", start_s + 780, start_s + 15_180, 18, 11, f"cp{n}.1") for n in range(10)]
    mishaps = [Mishap("cp8.1", "asleep"), Mishap("cp9.1", "faulted", start_s + 2500)]
    world = World(settings, stays, start_s, start_s + 15_300, statuses=True, mishaps=mishaps)
    _, watch, visits = watched(world, Core(settings))
    promises = Promises(watch.looks, visits)
    assert [each.evse_id for each in visits if each.ready_s is None] == ["cp8.1", "cp9.1"]
    assert [*promises.unwarned(), *promises.false_alarms(), *promises.bad_estimates()] == []
