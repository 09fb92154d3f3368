"""The demo's night, through the control core in virtual time."""

from controller.store import Store
from sim.demo_depot import ABSENT_VAN, FAULTY_EVSE, make_night, record_past
from sim.depot import Depot
from sim.policies import Core
from sim.promises import Promises, Visit
from sim.watch import Watch


def play(folder, seed):
    night = make_night(folder, speed=1, seed=seed)
    with Store(folder / "past.db") as store:
        record_past(night, store)
    with Store(folder / "past.db") as store:
        core = Core(night.world.settings, store.state, night.roster, night.tariff)
        assert len(store.state.history) == 48
    watch = Watch(core, every_s=60)
    depot = Depot(night.world, watch)
    depot.run()
    causes_s = {each.evse_id: each.start_s for each in night.mishaps}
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
