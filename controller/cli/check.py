"""`flexdepot check`: validate the settings and show what they describe."""

from collections.abc import Iterator
from pathlib import Path

import click

from controller.errors import InputError
from controller.files import (
    environment_overrides,
    load_settings,
    print_report,
    read_roster,
    read_tariff,
)
from controller.site.circuits import Wiring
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
def command(config: Path) -> None:
    """Validate the settings and the files they name, and print the circuit tree."""
    settings = load_settings(config)
    files = list(_check_files(config, settings))
    site, wiring = settings.site, Wiring(settings)
    click.echo(f"Site {site.id}: {site.timezone}, objective {settings.control.objective}\n")
    click.echo("\n".join(_tree(wiring, ROOT_CIRCUIT)) + "\n")
    for line in files:
        click.echo(line)
    if overrides := environment_overrides():
        click.echo(f"Overridden by {', '.join(overrides)}")
    risks = [*_wiring_risks(settings, wiring), *_other_risks(settings)]
    for risk in risks:
        click.echo(f"{config}: warning: {risk}", err=True)
    click.echo(
        f"{config} is valid" + (f", with {_count(len(risks), 'warning')}." if risks else ".")
    )


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _check_files(config: Path, settings: Settings) -> Iterator[str]:
    """Read each file that the settings name, and say what it holds."""
    key = ""
    try:
        for key, path in _certificates(settings):  # noqa: B007 (the handler names the key)
            if not path.is_file():
                raise InputError(f"{path}: there is no such file")
        if settings.vehicles.roster:
            key = "vehicles.roster"
            roster = read_roster(settings.vehicles.roster)
            print_report(roster)
            vehicles = _count(len({line.vehicle_id for line in roster.lines}), "vehicle")
            yield f"Roster: {_count(len(roster.lines), 'departure')} of {vehicles}"
        if settings.billing.tariff:
            key = "billing.tariff"
            seasons = read_tariff(settings.billing.tariff).seasons
            prices = [price for season in seasons for price in season.price_per_kwh]
            yield f"Tariff: {min(prices):g} to {max(prices):g} per kWh"
    except InputError as error:
        raise InputError(f"{config}: {key}: {error}") from None


def _certificates(settings: Settings) -> Iterator[tuple[str, Path]]:
    for name, section in settings:
        for key, value in section if isinstance(section, Section) else ():
            if key.endswith("_file") and isinstance(value, Path):
                yield f"{name}.{key}", value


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


def _other_risks(settings: Settings) -> Iterator[str]:
    if "timezone" not in settings.site.model_fields_set:
        yield "site.timezone: is unset, so rosters, tariffs and billing periods run on UTC"
    if settings.control.objective == "cost" and not settings.billing.tariff:
        yield 'billing.tariff: is unset, so the objective "cost" relies on prices sent over MQTT'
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
