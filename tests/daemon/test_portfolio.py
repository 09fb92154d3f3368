"""Three site daemons and a portfolio, as processes around a real Mosquitto."""

from pytest import approx

from sim.probe import Probe
from sim.processes import flexdepot, wait_until, write_settings
from tests.support.site import hours_ahead, plug_in

SITES = ("north", "east", "west")


def test_a_portfolio_survives_the_loss_of_a_site(mosquitto, start_daemon, cleanup, tmp_path):
    daemons = {n: start_daemon(site={"id": n}, wait=False) for n in SITES}
    toml = {"portfolio": {"sites": SITES, "refit_s": 0.2}, "mqtt": {"url": mosquitto.url}}
    portfolio = cleanup.enter_context(
        flexdepot("portfolio", write_settings(tmp_path / "p.toml", toml))
    )
    probes = {n: cleanup.enter_context(Probe(mosquitto.port, n)) for n in (*SITES, "portfolio")}
    buyer = probes.pop("portfolio")
    for name, daemon in daemons.items():
        daemon.wait_ready()
        plug_in(probes[name], "secret-van", departure=hours_ahead(9), energy_kwh=50, max_kw=11)

    def top_kw(offer):
        return sum(battery["max_kw"][2] for battery in offer["batteries"])

    def buy(offer):
        deal = {"commitment_id": offer["start"], "start": offer["start"], "period_minutes": 15}
        buyer.send("commitment", deal | {"power_kw": [None, None, 21]})
        answer = buyer.wait("commitment/answer", lambda a: a["commitment_id"] == offer["start"])
        return answer["accepted"]

    def shares_kw():
        statuses = (probe.wait("commitment/status") for probe in probes.values())
        return [status["planned_kw"][-1] if status["planned_kw"] else 0 for status in statuses]

    offer = buyer.wait("offer", lambda offer: top_kw(offer) == approx(33), timeout_s=60)
    # A bid is refused if the offer moves on to the next quarter-hour just then.
    assert buy(offer) or buy(buyer.wait("offer", lambda o: o != offer and top_kw(o) == approx(33)))
    wait_until(lambda: sum(shares_kw()) == approx(21, abs=0.01), "the sites' shares")

    lost = max(zip(shares_kw(), SITES, strict=True))[1]
    daemons.pop(lost).kill()
    del probes[lost]
    buyer.wait("offer", lambda offer: top_kw(offer) == approx(22))
    wait_until(lambda: sum(shares_kw()) == approx(21, abs=0.01), "the others to take over")
    buyer.wait("commitment/status", lambda status: status["state"] == "kept")
    assert not any(b"secret-van" in item.payload for item in buyer.heard)

    assert portfolio.stop() == 0
    buyer.wait("status", lambda status: status["state"] == "offline")
    for probe in probes.values():
        assert plug_in(probe, "late", departure=hours_ahead(9), energy_kwh=20)["seq"]
    assert sum(shares_kw()) == approx(21, abs=0.01)
