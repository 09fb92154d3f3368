"""`flexdepot init`: write a site.toml to start from."""

from pathlib import Path

import click

from controller.errors import InputError

_TEMPLATE = """\
# Settings for flexdepot. Every key has a default, and docs/settings.md lists them all.
# After each change, run: flexdepot check

[site]
id = "depot"                # its name in MQTT topics
# timezone = "Europe/Oslo"  # of rosters, tariffs and billing periods; unset, it is UTC
# limit_kw = 100            # the most power at the grid connection, other load included
# limit_a = 160             # the main fuse, per phase
# voltage_v = 230           # from line to neutral: 120 on a 208 V supply

[control]
objective = "peak"          # peak: least billed peak; follow: even pace; cost: least bill

[vehicles]
# What to assume when neither the driver, the roster nor history says.
# stay_h = 8
# energy_kwh = 30
# roster = "roster.csv"     # columns: vehicle_id, weekday, arrival, departure, energy_kwh

[billing]
# interval_minutes = 15     # the billed peak is the highest mean over these intervals
# tariff = "tariff.json"    # time-of-use prices
# demand_charge_per_kw = 12 # the price of that peak

[meter]
# worst_case_kw = 30        # the most that the building draws, for when no meter can be believed

[mqtt]
# Without a url, `flexdepot run` starts its own broker on 127.0.0.1:1883.
# url = "mqtts://broker.example.org:8883"
# username = "flexdepot"    # and set FLEXDEPOT_MQTT__PASSWORD in the environment

[http]
listen = "127.0.0.1:9464"   # the page, /metrics, /healthz and /readyz
# Beyond loopback the page is read-only, unless FLEXDEPOT_HTTP__TOKEN is set.

[store]
path = "state.db"           # paths start from this file's folder

[ocpp]
listen = "127.0.0.1:9000"   # chargers connect to ws://HOST:PORT/ocpp/<charger id>
# backend_url = "wss://csms.example.org/ocpp"   # to keep a billing backend

# One entry for each breaker between the grid connection and the chargers.
# [[circuits]]
# id = "garage"
# limit_a = 63

# One entry for each charger. Plain MQTT chargers also work without one.
# [[chargers]]
# id = "cp1"                # connector n is the EVSE "cp1.n"
# circuit = "garage"
# max_a = 32
# phases = 3
# fallback_a = 6            # what it may draw when it cannot reach the controller
"""


@click.command()
@click.option(
    "--config",
    type=click.Path(path_type=Path),
    default="site.toml",
    show_default=True,
    help="The file to write.",
)
def command(config: Path) -> None:
    """Write a commented settings file. An existing one is never overwritten."""
    try:
        with config.open("x", encoding="utf-8") as file:
            file.write(_TEMPLATE)
    except FileExistsError:
        raise InputError(f"{config}: exists already; name another file with --config") from None
    except OSError as error:
        raise InputError(f"{config}: cannot be written: {error.strerror}") from None
    click.echo(f"Wrote {config}. Set your time zone and limit in it, then run:")
    click.echo(f"  flexdepot check --config {config}")
