"""A bridge in the test's event loop, with the test as its controller, and a scripted charger."""

import asyncio
import itertools
import json
import time
from contextlib import AsyncExitStack, suppress
from datetime import UTC, datetime, timedelta

from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from controller.ocpp import Bridge
from controller.site.messages import Event, EvseStatus, Reading, Setpoint, SetpointResult, as_time
from controller.site.messages.bridge import BridgeStatus, ChargerAnswer, ChargerCommand
from controller.site.settings import Settings
from sim.processes import free_port
from sim.rig.plugs import Car
from sim.rig.profiles import Profile
from sim.rig.v16 import Station16
from sim.rig.v201 import Station201

VERSIONS = ("1.6", "2.0.1")
VALID_S = 900


async def until(condition, timeout_s=30):
    """The first true value of `condition`."""
    async with asyncio.timeout(timeout_s):
        while not (value := condition()):
            await asyncio.sleep(0.003)
    return value


def stamp(**shift):
    return (datetime.now(UTC) + timedelta(**shift)).isoformat()


def allowed_a(station, after_s=0, number=1):
    """The current that a virtual charger's profiles allow, some time from now."""
    plug = station.plugs[number]
    limits, _ = station.limits(plug, time.time() + after_s)
    return round(plug.current_a(plug.offer_under(limits)), 2)


def backend_profile(version, limit_a, purpose="TxDefaultProfile", number=1, connector=0, **fields):
    """By default it has the id and the place of our fallback."""
    periods = limit_a if isinstance(limit_a, list) else [(0, limit_a)]
    listed = [{"startPeriod": start_s, "limit": limit} for start_s, limit in periods]
    schedule = {"chargingRateUnit": "A", "chargingSchedulePeriod": listed}
    schedule |= {"startSchedule": stamp()} | fields.pop("schedule", {})
    body = {"stackLevel": 0, "chargingProfilePurpose": purpose, "chargingProfileKind": "Absolute"}
    if version == "1.6":
        body |= {"chargingProfileId": number, "chargingSchedule": schedule} | fields
        return {"connectorId": connector, "csChargingProfiles": body}
    body |= {"id": number, "chargingSchedule": [schedule | {"id": 1}]} | fields
    return {"evseId": connector, "chargingProfile": body}


class Bench:
    """The site has the chargers cp1 and cp2, each with a fallback of 6 A."""

    def __init__(self, folder):
        self.sent = []
        self.is_receiving = True
        self.bridge = None
        self._folder = folder
        self.port = free_port()
        self._seqs = itertools.count(1)
        self._stack = AsyncExitStack()

    def site(self, ocpp=None, others=("cp2",), **cp1):
        chargers = [{"id": name, "fallback_a": 6} for name in ("cp1", *others)]
        return Settings.model_validate(
            {
                "store": {"path": self._folder / "state.db"},
                "ocpp": {"listen": f"127.0.0.1:{self.port}"} | (ocpp or {}),
                "chargers": [chargers[0] | cp1, *chargers[1:]],
            }
        )

    async def start(self, ocpp=None, **cp1):
        self.settings = self.site(ocpp, **cp1)
        await self.restart()

    def reload(self, ocpp=None, **cp1):
        self.settings = self.site(ocpp, **cp1)
        self.bridge.reload(self.settings)

    async def behind(self, ocpp=None, tls=None, **cp1):
        """Starts the bridge with a backend, and gives that."""
        backend = await ScriptedBackend(tls).start()
        self._stack.push_async_callback(backend.stop)
        await self.start({"backend_url": backend.url} | (ocpp or {}), **cp1)
        return backend

    async def restart(self):
        await self.stop()
        self.bridge = await Bridge(self.settings, self).__aenter__()
        self.bridge.broker_found()

    async def stop(self):
        if self.bridge:
            self.bridge.broker_lost()
            await self.bridge.__aexit__()
            self.bridge = None

    async def close(self):
        await self._stack.aclose()
        await self.stop()

    def publish(self, message, *, on_sent=lambda: None):
        if self.is_receiving:
            self.sent.append(message)
            on_sent()

    def bridge_status(self):
        self.bridge.tell_status()
        return [each for each in self.sent if isinstance(each, BridgeStatus)][-1]

    def send_command(self, operation, valid_s=30, **fields):
        fields = {"id": str(next(self._seqs)), "charger_id": "cp1"} | fields
        valid_until = as_time(time.time() + valid_s)
        command = ChargerCommand(operation=operation, valid_until=valid_until, **fields)
        self.bridge.hear(command)
        return command

    async def answer(self, command):
        def answers():
            return [x for x in self.sent if isinstance(x, ChargerAnswer) and x.id == command.id]

        return (await until(answers))[0]

    async def operate(self, operation, **fields):
        return await self.answer(self.send_command(operation, **fields))

    def of(self, kind, evse="cp1.1"):
        return [each for each in self.sent if isinstance(each, kind) and each.evse_id == evse]

    def events(self, evse="cp1.1"):
        return [event.type for event in self.of(Event, evse)]

    def reading(self, evse="cp1.1"):
        return self.of(Reading, evse)[-1]

    def status(self, evse="cp1.1"):
        return (self.of(EvseStatus, evse) or [EvseStatus(online=False, guarded=False)])[-1]

    def session(self, evse="cp1.1"):
        """The open session, as a controller would have it."""
        events = self.of(Event, evse)
        ended = {each.session_id for each in events if each.type == "plug_out"}
        return next((e.session_id for e in reversed(events) if e.session_id not in ended), None)

    def send_setpoint(self, current_a, evse="cp1.1", valid_s=VALID_S, **fields):
        setpoint = Setpoint(
            **{
                "evse_id": evse,
                "session_id": self.session(evse),
                "seq": next(self._seqs),
                "power_kw": (current_a or 0) * 0.69,
                "current_a": current_a,
                "valid_until": as_time(time.time() + valid_s),
                "limited_by": "peak",
            }
            | fields
        )
        self.bridge.hear(setpoint)
        return setpoint

    def results(self, setpoint):
        results = self.of(SetpointResult, setpoint.evse_id)
        return [each.status for each in results if each.seq == setpoint.seq]

    async def command(self, *arguments, **fields):
        """Sends a setpoint, and gives its first result."""
        setpoint = self.send_setpoint(*arguments, **fields)
        return (await until(lambda: self.results(setpoint)))[0]

    def virtual(self, version="1.6", *quirks, index=0, meter_s=3600):
        kind = Station16 if version == "1.6" else Station201
        station = kind(self.settings, self.settings.chargers[index], meter_s, quirks)
        self._run(station.run())
        self._stack.callback(self._assert_no_breaches, station)
        return station

    async def charging(self, version="1.6", *quirks, index=0, meter_s=3600, **car):
        """A virtual charger with its fallback installed and a session open."""
        if not self.bridge:
            await self.start()
        station = self.virtual(version, *quirks, index=index, meter_s=meter_s)
        evse = station.plugs[1].evse_id
        await until(lambda: self.status(evse).guarded)
        station.plug_in(Car(**{"lag_s": 0} | car))
        await until(lambda: self.session(evse) and station.dialer.is_idle)
        return station

    async def dial(self, name="cp1", subprotocols=("ocpp1.6",), scheme="ws", **options):
        if not self.bridge:
            await self.start()
        url = f"{scheme}://127.0.0.1:{self.port}/ocpp/{name}"
        socket = await connect(url, subprotocols=subprotocols, proxy=None, **options)
        self._stack.callback(socket.transport.abort)
        return socket

    async def scripted(self, version="1.6", *, boots=True, **answers):
        charger = Scripted(await self.dial(subprotocols=[f"ocpp{version}"]), answers)
        self._run(charger.listen())
        if boots:
            await charger.call("BootNotification", chargePointVendor="v", chargePointModel="m")
        return charger

    def _run(self, job):
        task = asyncio.create_task(job)

        async def end():
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task

        self._stack.push_async_callback(end)

    @staticmethod
    def _assert_no_breaches(station):
        assert station.breaches == []


class Scripted:
    """Says exactly what a test tells it to. It accepts all, unless `answers` has the action.

    An answer may be a function of the call. None is silence, and a text is a CALLERROR's code.
    """

    def __init__(self, socket, answers):
        self.socket = socket
        self.answers = answers
        self.heard = []
        self._replies = {}
        self._ids = map(str, itertools.count())

    async def listen(self):
        with suppress(ConnectionClosed):
            async for text in self.socket:
                kind, number, *rest = json.loads(text)
                if kind != 2:
                    self._replies[number] = rest
                    continue
                self.heard.append(rest)
                self.last_id = number
                answer = self.answers.get(rest[0], {"status": "Accepted"})
                answer = answer(rest[1]) if callable(answer) else answer
                if isinstance(answer, str):
                    await self.socket.send(json.dumps([4, number, answer, "", {}]))
                elif answer is not None:
                    await self.socket.send(json.dumps([3, number, answer]))

    def calls(self, action):
        return [payload for name, payload in self.heard if name == action]

    def profiles(self, purpose="transaction"):
        profiles = map(Profile.parse, self.calls("SetChargingProfile"))
        return [each for each in profiles if each.purpose == purpose]

    async def begin(self, tag="BUS1"):
        """A transaction in either version. Gives its id."""
        if self.socket.subprotocol == "ocpp1.6":
            return await self.start(idTag=tag)
        await self.event("Started", evse={"id": 1}, idToken={"idToken": tag, "type": "ISO14443"})
        return "tx"

    async def call(self, action, **payload):
        """The answer, or the code of a CALLERROR."""
        number = next(self._ids)
        await self.socket.send(json.dumps([2, number, action, payload]))
        return (await until(lambda: self._replies.get(number)))[0]

    async def start(self, **fields):
        start = {"connectorId": 1, "idTag": "BUS1", "meterStart": 0, "timestamp": stamp()}
        return (await self.call("StartTransaction", **start | fields))["transactionId"]

    async def stop(self, transaction_id, **fields):
        stop = {"transactionId": transaction_id, "meterStop": 0, "timestamp": stamp()}
        assert await self.call("StopTransaction", **stop | fields) == {}

    async def status(self, status, **fields):
        notice = {"connectorId": 1, "errorCode": "NoError", "status": status}
        assert await self.call("StatusNotification", **notice | fields) == {}

    async def meter(self, *values, time=None, **fields):
        sample = {"timestamp": time or stamp(), "sampledValue": values}
        assert await self.call("MeterValues", connectorId=1, meterValue=[sample], **fields) == {}

    async def event(self, kind, transaction_id="tx", state=None, **fields):
        """A TransactionEvent of 2.0.1."""
        info = {"transactionId": transaction_id} | ({"chargingState": state} if state else {})
        event = {"eventType": kind, "timestamp": stamp(), "triggerReason": "Trigger", "seqNo": 0}
        return await self.call("TransactionEvent", **event | {"transactionInfo": info} | fields)


class ScriptedBackend:
    """It accepts every tag but STOLEN, and numbers transactions from 501."""

    def __init__(self, tls=None):
        self.links = []
        self._tls, self._port, ids = tls, free_port(), itertools.count(501)
        self.url = f"{'wss' if tls else 'ws'}://127.0.0.1:{self._port}/csms"
        self.answers = {
            "Authorize": self._verdict,
            "BootNotification": {"status": "Accepted", "interval": 77, "currentTime": stamp()},
            "MeterValues": {},
            "StartTransaction": lambda call: self._verdict(call) | {"transactionId": next(ids)},
            "StatusNotification": {},
            "StopTransaction": {},
            "TransactionEvent": lambda call: self._verdict(call) if "idToken" in call else {},
        }

    async def start(self):
        async def talk(socket):
            self.links.append(Scripted(socket, self.answers))
            await self.links[-1].listen()

        protocols = [f"ocpp{each}" for each in VERSIONS]
        self._server = await serve(
            talk, "127.0.0.1", self._port, subprotocols=protocols, ssl=self._tls
        )
        return self

    async def stop(self):
        self._server.close()
        await self._server.wait_closed()

    @property
    def heard(self):
        return [each for link in self.links for each in link.heard]

    def calls(self, action):
        return [payload for name, payload in self.heard if name == action]

    async def call(self, action, **payload):
        return await self.links[-1].call(action, **payload)

    @staticmethod
    def _verdict(call):
        status = "Blocked" if "STOLEN" in str(call) else "Accepted"
        return {"idTagInfo" if "idTag" in call else "idTokenInfo": {"status": status}}
