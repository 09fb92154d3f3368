"""The other systems, as servers on loopback: a web server, a Modbus meter and a utility."""

import asyncio
import json
import struct
import threading
from contextlib import AbstractContextManager, suppress
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from openleadr import OpenADRServer, objects, utils
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from controller.site.messages import as_time
from sim.processes import free_port

SECRET = "hunter2-hunter2"


class Web(AbstractContextManager):
    """Answers with `reply`: JSON, bytes, a status, or a function of the request that gives one."""

    def __init__(self, reply=b""):
        self.reply, self.requests, self.released = reply, [], threading.Event()
        web = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                self.query = dict(parse_qsl(urlsplit(self.path).query))
                reply = web.reply(self) if callable(web.reply) else web.reply
                status, reply = (reply, self.path) if isinstance(reply, int) else (200, reply)
                body = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
                self.status = status
                web.requests.append(self)
                with suppress(OSError):
                    self.send_response(status)
                    self.send_header("Content-Length", str(len(body)))
                    self.end_headers()
                    self.wfile.write(body)

            do_POST = do_GET  # noqa: N815

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.address = f"127.0.0.1:{self._server.server_port}"
        self.url = f"http://{self.address}"
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()

    def hang(self, _request):
        self.released.wait(60)
        return b""

    @property
    def alerts(self):
        """What Apprise's json:// has delivered."""
        return [json.loads(each.body) for each in self.requests if each.status == 200]

    def __exit__(self, *_):
        self.released.set()
        self._server.shutdown()
        self._server.server_close()


def awattar(start_s, prices):
    rows = [
        {
            "start_timestamp": int(start_s + 3600 * hour) * 1000,
            "end_timestamp": int(start_s + 3600 * (hour + 1)) * 1000,
            "marketprice": price,
            "unit": "Eur/MWh",
        }
        for hour, price in enumerate(prices)
    ]
    return {"object": "list", "data": rows, "url": "/at/v1/marketdata"}


class _OnLoop(AbstractContextManager):
    def __init__(self):
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(30)

    def __exit__(self, *_):
        self.stop()
        self._loop.call_soon_threadsafe(self._loop.stop)


def words(layout, *values):
    """Registers, from `struct`'s big-endian bytes."""
    data = struct.pack(f">{layout}", *values)
    return list(struct.unpack(f">{len(data) // 2}H", data))


def eastron(power_w, currents_a=(0, 0, 0)):
    return {6: words("3f", *currents_a), 52: words("f", power_w)}


class Meter(_OnLoop):
    """pymodbus's server. `holding` and `inputs` map addresses to the registers from there on."""

    def __init__(self, holding=None, inputs=None, device_id=1):
        super().__init__()
        self._port, self._server = free_port(), None
        self.address = f"127.0.0.1:{self._port}"
        self.start(holding, inputs, device_id)

    def start(self, holding=None, inputs=None, device_id=1):
        def table(blocks):
            blocks = (blocks or {60000: [0]}).items()
            return [SimData(at, values=each, datatype=DataType.REGISTERS) for at, each in blocks]

        async def serve():
            bits = ([SimData(0, values=False, datatype=DataType.BITS)] for _ in range(2))
            device = SimDevice(device_id, (*bits, table(holding), table(inputs)))
            self._server = ModbusTcpServer(device, address=("127.0.0.1", self._port))
            await self._server.serve_forever(background=True)

        self.run(serve())

    def stop(self):
        if self._server:
            self.run(self._server.shutdown())
            self._server = None


def signal(name, kind, start_s, *steps, unit=None):
    """Each step is its minutes and its value. `unit` is a measurement's name and scale."""
    intervals = []
    for minutes, value in steps:
        intervals.append(objects.Interval(as_time(start_s), timedelta(minutes=minutes), value))
        start_s += 60 * minutes
    measurement = None
    if unit:
        name_, scale = unit
        about = {
            "powerReal": ("RealPower", "W"),
            "energyReal": ("RealEnergy", "Wh"),
            "currencyPerKWh": ("currencyPerKWh", "EUR"),
        }[name_]
        grid = objects.PowerAttributes() if name_ == "powerReal" else None
        measurement = objects.Measurement(name_, *about, scale=scale, power_attributes=grid)
    return objects.EventSignal(intervals, name, kind, "signal", measurement=measurement)


class Utility(_OnLoop):
    """openleadr's server. It knows the site `depot`, and keeps its `answers` by event."""

    def __init__(self, fingerprint=None, poll_s=1, **options):
        super().__init__()
        port, self._fingerprint = free_port(), fingerprint
        scheme = "https" if "http_cert" in options else "http"
        self.url = f"{scheme}://127.0.0.1:{port}/OpenADR2/Simple/2.0b"
        self.answers, self.registrations, self.knows_site = {}, 0, False
        self._server = OpenADRServer(
            "VTN",
            http_port=port,
            requested_poll_freq=timedelta(seconds=poll_s),
            ven_lookup=self._look_up,
            show_fingerprint=False,
            **options,
        )
        self._server.add_handler("on_create_party_registration", self._register)
        self._server.add_handler("on_register_report", lambda report: None)
        self.start()

    def start(self):
        self.run(self._server.run())

    def stop(self):
        self.run(self._server.stop())

    def add(self, event_id, *signals, **about):
        about = objects.EventDescriptor(event_id, 0, "oadr://program", "far", **about)
        event = objects.Event(about, list(signals), targets=[{"ven_id": "ven"}])
        self._server.add_raw_event("ven", event)
        self._listen(event)

    def modify(self, event_id, *signals):
        event = self.event(event_id)
        event.event_signals = list(signals)
        event.active_period = utils.get_active_period_from_intervals(signals[0].intervals, False)
        event.event_descriptor.modification_number += 1
        self._server.events_updated["ven"] = True

    def cancel(self, event_id):
        self._server.cancel_event("ven", event_id)

    def drop(self, event_id):
        """It vanishes from the list, as a cancelled event does after a while."""
        self._server.events["ven"].remove(self.event(event_id))

    def event(self, event_id):
        return utils.find_by(self._server.events["ven"], "event_descriptor.event_id", event_id)

    def _listen(self, event):
        def answered(ven_id, event_id, opt_type):
            self.answers.setdefault(event_id, []).append(opt_type)
            self._listen(event)

        self._server.event_callbacks[event.event_descriptor.event_id] = event, answered

    def _register(self, registration_info):
        self.registrations += 1
        self.knows_site = registration_info["ven_name"] == "depot"
        return ("ven", "registration") if self.knows_site else False

    def _look_up(self, ven_id):
        known = {"ven_id": ven_id, "registration_id": "r", "fingerprint": self._fingerprint}
        return known if self.knows_site else None


class CoreHost:
    """The control core of a `Site`, as a link sees the daemon."""

    def __init__(self, site):
        self.site, self.messages = site, []

    def submit(self, message):
        self.site.send(message)
        self.messages.append(message)

    def view(self):
        return self.site.view
