"""`flexdepot check`: validate the settings and show what they describe."""

from calendar import month_abbr
from collections.abc import Iterator
from pathlib import Path

import click

from controller.cli._live import try_links
from controller.clock import Clock
from controller.errors import InputError
from controller.files import (
    SiteFiles,
    environment_overrides,
    load_settings,
    print_report,
    read_site_files,
    read_site_series,
)
from controller.links import check_links
from controller.links.alerts import Address
from controller.links.fetch import host_of
from controller.site.circuits import Wiring
from controller.site.rates import Rates
from controller.site.sections.base import Section, split_address
from controller.site.sections.electrical import ROOT_CIRCUIT
from controller.site.sections.services import is_loopback
from controller.site.settings import ChargerSettings, Settings


@click.command()
@click.option(
    "--config",
    type=click.Path(path_type=Path),
    default="site.toml",
    show_default=True,
    help="The settings file.",
)
@click.option(
    "--live", is_flag=True, help="Also read the meter, fetch the prices and call the utility."
)
@click.option("--send-alert", is_flag=True, help="Also send a test message to each alert address.")
def command(config: Path, live: bool, send_alert: bool) -> None:
    """Validate the settings and the files they name, and print what they describe."""
    settings = load_settings(config)
    try:
        _check_certificates(settings)
        files = read_site_files(settings)
        check_links(settings)
    except InputError as error:
        raise InputError(f"{config}: {error}") from None
    site, wiring = settings.site, Wiring(settings)
    click.echo(f"Site {site.id}: {site.timezone}, objective {settings.control.objective}\n")
    click.echo("\n".join(_tree(wiring, ROOT_CIRCUIT)) + "\n")
    for line in (*_vehicles(settings, files), *_bill(settings, files), *_links(settings)):
        click.echo(line)
    if overrides := environment_overrides():
        click.echo(f"Overridden by {', '.join(overrides)}")
    reports, risks = list(files.reports), list(_wiring_risks(settings, wiring))
    if settings.prices.file:
        try:
            reports.append(read_site_series(settings.prices.file, "price", site.zone))
        except InputError as error:  # The daemon would start, and wait for a better file.
            risks.append(f"prices.file: {error}")
    warnings = print_report(*reports)
    for risk in (*risks, *_link_risks(settings), *_other_risks(settings)):
        click.echo(f"{config}: warning: {risk}", err=True)
        warnings.append(risk)
    click.echo(
        f"{config} is valid" + (f", with {_count(len(warnings), 'warning')}." if warnings else ".")
    )
    if not try_links(settings, live=live, send_alert=send_alert):
        raise SystemExit(1)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _vehicles(settings: Settings, files: SiteFiles) -> Iterator[str]:
    if settings.fleet or settings.vehicle_types:
        types = _count(len(settings.vehicle_types), "type")
        yield f"Fleet: {_count(len(settings.fleet), 'vehicle')}, {types}"
    if settings.vehicles.roster:
        lines = [line for line in files.roster if not line.cancelled]
        vehicles = _count(len({line.vehicle_id for line in lines}), "vehicle")
        parts = [f"Roster: {_count(len(lines), 'departure')} of {vehicles}"]
        if booked := sum(line.arrival_minute is not None for line in lines):
            parts.append(f"{booked} with an arrival")
        if days := [line.day for line in files.roster if line.day]:
            parts.append(f"dated from {min(days)} to {max(days)}")
        yield ", ".join(parts)


def _bill(settings: Settings, files: SiteFiles) -> Iterator[str]:
    if files.tariff:
        prices = [price for season in files.tariff.seasons for price in season.price_per_kwh]
        yield f"Tariff: {min(prices):g} to {max(prices):g} per kWh"
    rates, now_s = Rates(settings, files.tariff), Clock.from_settings(settings.clock).now_s()
    for number, charge in enumerate(rates.charges):
        if per_kw := rates.term(number, now_s).per_kw:
            months = sorted({month for window in charge.windows for month in window.months})
            when = f", in {' '.join(month_abbr[m] for m in months)}" if len(months) < 12 else ""
            yield f"Demand charge: {per_kw:g} per kW ({charge.name}{when})"
    if settings.billing.export_price_per_kwh is not None:
        yield f"Export: {settings.billing.export_price_per_kwh:g} per kWh"


def _links(settings: Settings) -> Iterator[str]:
    meter, prices = settings.meter, settings.prices
    if meter.topic or meter.modbus:
        modbus = f"Modbus device {meter.device_id} at {meter.modbus}"
        source = f"the topic {meter.topic}" if meter.topic else modbus
        yield f"Meter: {source}" + (f", as {meter.preset}" if meter.preset else "")
    if prices.url or prices.file:
        source = host_of(prices.url.get_secret_value()) if prices.url else str(prices.file)
        fees = f"plus {prices.fee_per_kwh:g} per kWh and {prices.tax_percent:g}% tax"
        yield f"Prices: from {source}, {fees}"
    if url := settings.openadr.url:
        name = settings.openadr.ven_name or settings.site.id
        yield f"Utility: OpenADR at {host_of(url.get_secret_value())}, as {name}"
    for index in range(len(settings.alerts.urls)):
        yield Address(settings, index).name


def _check_certificates(settings: Settings) -> None:
    for name, section in settings:
        for key, value in section if isinstance(section, Section) else ():
            if key.endswith("_file") and isinstance(value, Path) and not value.is_file():
                raise InputError(f"{name}.{key}: {value}: there is no such file")


def _tree(wiring: Wiring, circuit_id: str) -> list[str]:
    chargers = [each for each in wiring.chargers.values() if each.circuit == circuit_id]
    circuits = [each.id for each in wiring.circuits.values() if each.parent == circuit_id]
    branches = [[_charger(wiring, each)] for each in chargers]
    branches += [_tree(wiring, each) for each in circuits]
    lines = [_circuit(wiring, circuit_id)]
    for branch in branches:
        is_last = branch is branches[-1]
        lines.append(("`-- " if is_last else "|-- ") + branch[0])
        lines += [("    " if is_last else "|   ") + line for line in branch[1:]]
    return lines


def _circuit(wiring: Wiring, circuit_id: str) -> str:
    circuit = wiring.circuits[circuit_id]
    limits = [f"{circuit.limit_kw:g} kW"] if circuit.limit_kw else []
    limits += [f"{circuit.limit_a:g} A per phase"] if circuit.limit_a else []
    if not limits:
        return f"{circuit_id}: no limit"
    sums = [
        f"{bound.line or ''} {round(load, 1):g} {bound.unit}".strip()
        for bound, load in zip(wiring.bounds, wiring.fallback_load(), strict=True)
        if bound.circuit == circuit_id
    ]
    return f"{circuit_id}: limit {' and '.join(limits)}; fallbacks add up to {', '.join(sums)}"


def _charger(wiring: Wiring, charger: ChargerSettings) -> str:
    rating = f"{round(wiring.outlet(charger.id).max_kw, 1):g} kW"
    if charger.kind == "dc":
        text = f"DC {rating}, fallback {charger.fallback_kw:g} kW"
    else:
        lines = " ".join(charger.wiring[: 2 if charger.line_to_line else charger.phases])
        text = f"AC {charger.max_a:g} A on {lines} ({rating}), fallback {charger.fallback_a:g} A"
    return f"{charger.id}: " + (
        f"{charger.connectors} x {text}" if charger.connectors > 1 else text
    )


def _some(ids: list[str]) -> str:
    return ", ".join(ids[:5]) + (f" and {len(ids) - 5} more" if len(ids) > 5 else "")


def _wiring_risks(settings: Settings, wiring: Wiring) -> Iterator[str]:
    site, chargers = settings.site, settings.chargers
    if not (site.limit_kw or site.limit_a):
        yield "site: there is no limit_kw or limit_a, so nothing protects the grid connection"
    elif not site.limit_a and any(charger.phases < 3 for charger in chargers):
        yield "site: there is no limit_a, so one-phase chargers can overload a single phase"
    if open_circuits := [c.id for c in settings.circuits if not (c.limit_kw or c.limit_a)]:
        yield f"circuits: there is no limit_kw or limit_a on {_some(open_circuits)}"
    if idle := [each.id for each in chargers if not (each.fallback_a or each.fallback_kw)]:
        yield f"chargers: the fallback is 0 on {_some(idle)}, so charging stops there in an outage"
    starved = [
        charger.id
        for charger in chargers
        if (outlet := wiring.outlet(charger.id)).kw_per_a
        and (outlet.load_per_kw * outlet.kw_per_a * charger.min_a > wiring.limits + 1e-9).any()
    ]
    if starved:
        yield f"chargers: min_a is above a limit on {_some(starved)}, so charging may never start"
    if chargers and not settings.control.reserve_fallback:
        yield "control.reserve_fallback: without it, a charger that goes offline can overload"


def _link_risks(settings: Settings) -> Iterator[str]:
    prices, openadr = settings.prices, settings.openadr
    has_feed, is_priced = prices.url or prices.file, settings.control.objective == "cost"
    if is_priced and not (settings.billing.tariff or has_feed):
        yield 'billing.tariff: is unset, so the objective "cost" relies on prices sent over MQTT'
    if has_feed and not is_priced:
        yield 'control.objective: is not "cost", so the prices do not steer charging'
    if openadr.url and not (openadr.levels_kw or settings.site.limit_kw):
        yield "openadr.levels_kw: is unset, as is site.limit_kw, so levels are opted out of"
    for name, secret in (("prices", prices.url), ("openadr", openadr.url)):
        url = secret.get_secret_value().lower() if secret else ""
        if url.startswith("http:") and not is_loopback(host_of(url)):
            yield f"{name}.url: anyone on the way can read and change its answers; use https://"


def _other_risks(settings: Settings) -> Iterator[str]:
    if "timezone" not in settings.site.model_fields_set:
        yield "site.timezone: is unset, so rosters, tariffs and billing periods run on UTC"
    mqtt, ocpp = settings.mqtt, settings.ocpp
    if not (mqtt.uses_tls or is_loopback(mqtt.address[0])):
        yield "mqtt.url: setpoints and the login cross the network unencrypted; use mqtts://"
    if not is_loopback(split_address(ocpp.listen)[0]):
        if ocpp.allow_no_password:
            yield "ocpp.allow_no_password: anyone on the network can pose as a charger"
        elif refused := [each.id for each in settings.chargers if not each.password]:
            yield f"chargers: there is no password on {_some(refused)}, which the bridge refuses"
        if not ocpp.cert_file:
            yield "ocpp.cert_file: is unset, so chargers' passwords cross the network unencrypted"
    if not is_loopback(split_address(settings.http.listen)[0]):
        yield "http.listen: the page and the API are reachable from the network"
    if not settings.store.path.parent.is_dir():
        yield f"store.path: the folder {settings.store.path.parent} does not exist"
    if settings.clock.origin:
        yield "clock: time is simulated, which is only for test rigs"
