"""The state of all chargers together, as figures and as sentences."""

from collections import Counter
from collections.abc import Collection

from controller.ocpp.backend import Backend
from controller.ocpp.station import Station

_MAX_REASONS = 5


def figures(stations: Collection[Station]) -> dict[str, float | dict[str, int]]:
    chargers, backends = [each.charger for each in stations], _backends(stations).values()
    states = Counter(
        "online" if each.is_online else "refused" if each.memory.refusal else "offline"
        for each in chargers
    )
    links = Counter(
        "away" if each.trouble else "connected" if each.version else "idle" for each in backends
    )
    connectors = [each for charger in chargers for each in charger.connectors.values()]
    return {
        "chargers": {state: states[state] for state in ("online", "offline", "refused")},
        "unguarded_connectors": sum(
            each.published is not None and not each.published.guarded for each in connectors
        ),
        "sessions": sum(each.session is not None for each in connectors),
        "backends": {state: links[state] for state in ("connected", "away", "idle")},
        "backend_messages": {
            "waiting": sum(each.letters.waiting for each in backends),
            "refused": sum(each.letters.refused for each in backends),
        },
    }


def problems(stations: Collection[Station]) -> list[str]:
    backends = _backends(stations)
    by_reason: dict[str, list[str]] = {}
    for name, backend in backends.items():
        if backend.trouble:
            by_reason.setdefault(backend.trouble, []).append(name)
    told = [f"the backend is away for {_some(names)}: {why}" for why, names in by_reason.items()]
    if refused := [name for name, each in backends.items() if each.letters.refused]:
        told.insert(0, f"the backend has refused transaction messages of {_some(refused)}")
    return told[:_MAX_REASONS]


def _backends(stations: Collection[Station]) -> dict[str, Backend]:
    return {each.charger.settings.id: each.proxy.backend for each in stations if each.proxy}


def _some(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
