import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from controller import logs
from controller.cli import main
from sim.processes import wait_until
from tests.support.links import SECRET, Meter, Utility, Web, awattar, eastron

SITE = """
[site]
timezone = "Europe/Oslo"
limit_kw = 100
[vehicles]
roster = "roster.csv"
[[circuits]]
id = "garage"
limit_a = 40
[[chargers]]
id = "cp1"
circuit = "garage"
connectors = 2
fallback_a = 6
password = "hunter2"
[[chargers]]
id = "fast"
kind = "dc"
max_kw = 50
fallback_kw = 10
"""


@pytest.fixture
def flexdepot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logs, "configure", lambda level: None)  # It would outlast the test.
    return lambda *arguments: CliRunner().invoke(main, arguments, catch_exceptions=False)


@pytest.fixture
def check(tmp_path, flexdepot):
    def run(text, *flags):
        (tmp_path / "site.toml").write_text(text)
        return flexdepot("check", "--config", "site.toml", *flags)

    return run


def test_prints_the_tree_and_changes_nothing(tmp_path, check):
    (tmp_path / "roster.csv").write_text("vehicle_id,weekday,departure\nvan,Mon-Fri,06:30\n")
    result = check(SITE)
    assert (result.exit_code, result.stderr) == (0, "")
    assert result.stdout.splitlines()[2:] == [
        "site: limit 100 kW; fallbacks add up to 18.3 kW",
        "|-- fast: DC 50 kW, fallback 10 kW",
        "`-- garage: limit 40 A per phase; fallbacks add up to L1 12 A, L2 12 A, L3 12 A",
        "    `-- cp1: 2 x AC 32 A on L1 L2 L3 (22.1 kW), fallback 6 A",
        "",
        "Roster: 5 departures of 1 vehicle",
        "site.toml is valid.",
    ]
    assert {path.name for path in tmp_path.iterdir()} == {"roster.csv", "site.toml"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SITE, "site.toml: vehicles.roster: .*roster.csv: cannot be read"),
        (SITE.replace("limit_a = 40", "limit_a = 10"), "fallbacks add up to 12.0 A on .*garage"),
        ("billing.tariff = 'site.toml'", "billing.tariff: .*JSON"),
        ("ocpp.cert_file = 'a.pem'", "ocpp.cert_file: .*a.pem: there is no such file"),
        ("alerts.urls = ['phone']", "site.toml: alerts.urls: number 1 is not an address"),
        ("prices.url = 'api.example.org'", "prices.url: must look like https://"),
        ("prices.url = 'https://example.org'", "url needs a preset, or both start and price"),
        ("prices = {file = 'a.csv', unit = 'per_mwh'}", "a file names its own columns and unit"),
        ("openadr.ven_name = 'north'", "openadr: needs url"),
    ],
)
def test_mistakes_exit_with_2(check, text, message):
    result = check(text)
    assert result.exit_code == 2
    assert re.search(message, result.stderr)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("", "nothing protects the grid connection"),
        ("[[chargers]]\nid = 'a'", "the fallback is 0 on a"),
        ("site.limit_kw = 3\n[[chargers]]\nid = 'a'", "min_a is above a limit on a"),
        ("site.limit_kw = 30\n[[chargers]]\nid = 'a'\nphases = 1", "overload a single phase"),
        ("control.objective = 'cost'", "billing.tariff: is unset"),
        ("ocpp.listen = '0.0.0.0:9000'\n[[chargers]]\nid = 'a'", "no password on a"),
        ("prices.file = 'a.csv'", "prices.file: "),
        ("prices.file = 'a.csv'", "the prices do not steer charging"),
        ("openadr.url = 'http://example.org'", "openadr.url: anyone on the way"),
    ],
)
def test_risky_choices_are_valid_but_warned_of(check, text, warning):
    result = check(text)
    assert result.exit_code == 0
    assert warning in result.stderr


def test_init_writes_a_valid_file_and_never_overwrites(tmp_path, flexdepot):
    assert flexdepot("init").exit_code == 0
    assert flexdepot("check").exit_code == 0
    (tmp_path / "site.toml").write_text("mine")
    assert flexdepot("init").exit_code == 2
    assert (tmp_path / "site.toml").read_text() == "mine"


def test_the_examples_that_init_comments_out_are_valid(tmp_path, flexdepot, check):
    flexdepot("init")
    text = (tmp_path / "site.toml").read_text()
    result = check(re.sub(r"(?m)^# (?!roster|tariff)(?=\w+ = |\[\[)", "", text))
    assert (result.exit_code, result.stderr) == (0, "")
    assert "cp1: AC 32 A" in result.stdout


def test_advice_on_a_price_file_names_no_flag(tmp_path, check):
    (tmp_path / "a.csv").write_text("time,price\n2026-05-04T00:00Z,85\n2026-05-04T01:00Z,90\n")
    warnings = check("prices.file = 'a.csv'").stderr
    assert "name no unit" in warnings
    assert " --" not in warnings


def test_it_describes_the_fleet_the_bill_and_the_links_and_calls_nobody(tmp_path, check, cleanup):
    web = cleanup.enter_context(Web())
    (tmp_path / "roster.csv").write_text(
        "vehicle_id,date,arrival,departure\nb1,2026-05-04,22:00,05:10"
    )
    result = check(
        f"""
        vehicles.roster = "roster.csv"
        vehicle_types = [{{id = "bus", capacity_kwh = 700}}]
        fleet = [{{id = "b1", type = "bus"}}]
        billing.demand_charges = [{{per_kw = 7.71, months = [1, 2], hours = "08:00-18:00"}}]
        meter = {{topic = "gate/em:0", preset = "shelly"}}
        prices = {{url = "{web.url}/{SECRET}", preset = "awattar", tax_percent = 20}}
        openadr.url = "http://me:{SECRET}@{web.address}/"
        alerts.urls = ["json://{web.address}/{SECRET}"]
        """
    )
    assert result.stdout.splitlines()[4:-1] == [
        "Fleet: 1 vehicle, 1 type",
        "Roster: 1 departure of 1 vehicle, 1 with an arrival, dated from 2026-05-04 to 2026-05-04",
        "Demand charge: 7.71 per kW (08:00-18:00, in Jan Feb)",
        "Meter: the topic gate/em:0, as shelly",
        "Prices: from 127.0.0.1, plus 0 per kWh and 20% tax",
        "Utility: OpenADR at 127.0.0.1, as depot",
        "Alert address 1 (JSON)",
    ]
    assert SECRET not in result.output
    assert web.requests == []


def test_live_tries_each_link_once(check, cleanup):
    hook, meter = cleanup.enter_context(Web()), cleanup.enter_context(Meter(inputs=eastron(-1500)))
    feed = cleanup.enter_context(Web(awattar(time.time() // 3600 * 3600, [80, 80, 30] + [90] * 9)))
    utility = cleanup.enter_context(Utility())
    settings = f"""
        meter = {{modbus = "{meter.address}", preset = "eastron"}}
        prices = {{url = "{feed.url}", preset = "awattar"}}
        openadr.url = "{utility.url}"
        alerts.urls = ["json://{hook.address}/"]
        """
    result = check(settings, "--live", "--send-alert")
    assert result.exit_code == 0
    assert "Meter: exporting 1.50 kW, L1 0.0 A" in result.stdout
    assert "Prices: 0.08 per kWh now, and 0.03 to 0.09 until" in result.stdout
    assert "Utility: the server answers" in result.stdout
    assert (len(hook.alerts), utility.registrations) == (1, 0)

    feed.reply = 503
    result = check(settings, "--live")
    assert result.exit_code == 1
    assert "Prices: failed: 127.0.0.1 answered 503" in result.stderr
    assert "Meter: exporting" in result.stdout
    assert len(hook.alerts) == 1


def test_live_waits_for_a_fresh_reading_on_the_topic(check, mosquitto, probe):
    settings = f'mqtt.url = "{mosquitto.url}"\nmeter = {{topic = "gate", unit = "W", stale_s = %s}}'
    probe.client.publish("gate", "999", 1, retain=True).wait_for_publish(30)
    assert "Meter: failed: nothing came on gate" in check(settings % 1, "--live").stderr

    with ThreadPoolExecutor() as pool:
        result = pool.submit(check, settings % 30, "--live")
        wait_until(lambda: probe.client.publish("gate", "12500") and result.done())
    assert "Meter: importing 12.50 kW" in result.result().stdout
