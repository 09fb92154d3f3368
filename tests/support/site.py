"""What chargers do and see, through a probe."""

from datetime import UTC, datetime, timedelta

from sim.processes import wait_until


def hours_ahead(hours):
    return (datetime.now(UTC) + timedelta(hours=hours)).isoformat()


def send_event(probe, evse, kind, **fields):
    probe.send(f"evse/{evse}/event", {"type": kind, "session_id": f"s-{evse}"} | fields)


def plug_in(probe, evse, **fields):
    """Gives the session's setpoint."""
    send_event(probe, evse, "plug_in", **fields)
    return probe.wait(f"evse/{evse}/setpoint")


def plug_out(probe, evse):
    send_event(probe, evse, "plug_out")
    probe.wait(f"evse/{evse}/setpoint", lambda body: body is None)


def setpoints(probe):
    """The setpoints in force, by EVSE."""
    latest = probe.latest.copy().items()
    return {t.split("/")[1]: item.body for t, item in latest if "/setpoint" in t and item.payload}


def wait_total(probe, expected_kw):
    try:
        wait_until(lambda: sum(s["power_kw"] for s in setpoints(probe).values()) == expected_kw)
    except TimeoutError:
        raise AssertionError(f"expected {expected_kw} kW, and got {setpoints(probe)}") from None
