import pytest

from tests.support.ocpp import VERSIONS, Bench


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(params=VERSIONS)
def version(request):
    return request.param


@pytest.fixture
async def bench(tmp_path, monkeypatch):
    for name in (
        "controller.ocpp.backend._FIRST_DIAL_S",
        "controller.ocpp.backend._LAST_DIAL_S",
        "controller.ocpp.backoff._FIRST_RETRY_S",
        "controller.ocpp.setpoints._SECOND_CHANCE_S",
        "controller.ocpp.steering._QUIET_S",
        "controller.ocpp.bridge._RESYNC_S",
        "sim.rig.dialer._RETRY_S",
    ):
        monkeypatch.setattr(name, 0.05)
    bench = Bench(tmp_path)
    yield bench
    await bench.close()


@pytest.fixture
def short_boot_wait(monkeypatch):
    monkeypatch.setattr("controller.ocpp.connection._BOOT_WAIT_S", 0.02)


@pytest.fixture
def short_grace(monkeypatch):
    """For tests of what happens when the message that should follow never comes."""
    monkeypatch.setattr("controller.ocpp.transactions.GRACE_S", 0.02)
