"""A grid meter on Modbus TCP: a map of registers, or a SunSpec meter. It is only ever read."""

import math
from typing import cast

from controller.links.extras import require
from controller.links.meter import TITLE, as_reading, with_preset
from controller.links.worker import Host, Link, LinkError
from controller.site.messages import GridReading
from controller.site.sections.base import split_address
from controller.site.settings import MeterSettings

TIMEOUT_S = 3.0
_WORDS = {"int16": 1, "uint16": 1, "int32": 2, "uint32": 2, "int64": 4, "float32": 2}
_NO_VALUE = {
    "int16": -(2**15),
    "uint16": 2**16 - 1,
    "int32": -(2**31),
    "uint32": 2**32 - 1,
    "int64": -(2**63),
}
"""What meters put in a register that they cannot fill."""
_EXCEPTIONS = {
    1: "it has no such table",
    2: "it has no such address",
    4: "the device failed",
    6: "it is busy",
    10: "the gateway has no path to the device",
    11: "the device behind the gateway does not answer",
}

_SUNSPEC_BASES = (40000, 0, 50000)
_SUNSPEC_MARK = [0x5375, 0x6E53]  # "SunS"
_SUNSPEC_END = 0xFFFF
_SUNSPEC_MOST_MODELS = 100
_INTEGER_METERS = range(201, 205)
_FLOAT_METERS = range(211, 215)
_THREE_PHASE_METERS = (203, 204, 213, 214)


class ModbusMeter(Link):
    subject, title = "meter", TITLE

    def __init__(self, settings: MeterSettings, speed: float = 1.0) -> None:
        require("modbus", "meter.modbus")
        from pymodbus.client import ModbusTcpClient

        self.period_s = max(settings.poll_s / speed, 0.05)
        self._settings = with_preset(settings)
        host, port = split_address(settings.modbus or "")
        self._client = ModbusTcpClient(host, port=port, timeout=TIMEOUT_S, retries=0)
        self._model: tuple[int, int] | None = None

    def turn(self, host: Host) -> None:
        host.submit(self.read())

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]
        self._model = None

    def read(self) -> GridReading:
        try:
            if not self._client.connect():  # type: ignore[no-untyped-call]
                raise LinkError("unreachable", f"cannot connect to {self._settings.modbus}")
            power, currents = self._sunspec() if self._settings.preset == "sunspec" else self._map()
        except LinkError:
            self.close()  # Or a late answer could pass for the next one.
            raise
        if math.isnan(power):
            raise LinkError("nonsense", "its register for the power holds no value")
        return as_reading(self._settings, power, [] if math.isnan(sum(currents)) else currents)

    def _map(self) -> tuple[float, list[float]]:
        settings, kind = self._settings, self._settings.register_type
        power, *currents = (
            self._value(self._registers(address, _WORDS[kind]), kind)
            for address in (settings.power_register or 0, *(settings.current_registers or ()))
        )
        return power, currents

    def _sunspec(self) -> tuple[float, list[float]]:
        model, address = self._model = self._model or self._find_model()
        # One request, since a scale factor may change along with its value.
        words = self._registers(address, 28)
        if model in _FLOAT_METERS:
            power, *currents = (self._value(words[at : at + 2], "float32") for at in (26, 2, 4, 6))
        else:
            power, *currents = (
                self._scaled(words[at], words[factor])
                for at, factor in ((16, 20), (1, 4), (2, 4), (3, 4))
            )
        return power, currents if model in _THREE_PHASE_METERS else []

    def _scaled(self, word: int, factor: int) -> float:
        exponent = self._value([factor], "int16")
        return self._value([word], "int16") * math.pow(
            10, exponent if abs(exponent) <= 10 else math.nan
        )

    def _find_model(self) -> tuple[int, int]:
        """The first meter in the device's chain of models: its number, and where its data is."""
        address = next(filter(self._is_marked, _SUNSPEC_BASES), None)
        if address is None:
            raise LinkError("nonsense", "it has no SunSpec registers; check meter.device_id")
        address += 2
        for _ in range(_SUNSPEC_MOST_MODELS):
            model, length = self._registers(address, 2)
            if model in _INTEGER_METERS or model in _FLOAT_METERS:
                return model, address + 2
            if model in (0, _SUNSPEC_END):
                break
            address += 2 + length
        raise LinkError("nonsense", "none of its SunSpec models is a meter; check meter.device_id")

    def _is_marked(self, address: int) -> bool:
        try:
            return self._registers(address, 2) == _SUNSPEC_MARK
        except LinkError as error:
            if error.cause != "error":
                raise
            return False

    def _registers(self, address: int, count: int) -> list[int]:
        from pymodbus import ModbusException

        settings, client = self._settings, self._client
        read = (
            client.read_input_registers
            if settings.table == "input"
            else client.read_holding_registers
        )
        place = f"{settings.table} register {address} of device {settings.device_id}"
        try:
            answer = read(address, count=count, device_id=settings.device_id)
        except (ModbusException, OSError, ValueError):
            raise LinkError(
                "unreachable", f"{settings.modbus} gave no answer for {place}"
            ) from None
        if answer.isError():
            reason = _EXCEPTIONS.get(answer.exception_code, f"code {answer.exception_code}")
            raise LinkError("error", f"{settings.modbus} refused {place}: {reason}")
        if len(answer.registers) != count:
            raise LinkError("nonsense", f"{settings.modbus} gave a short answer for {place}")
        return list(answer.registers)

    def _value(self, words: list[int], kind: str) -> float:
        """NaN if the register holds no value."""
        client, order = self._client, self._settings.word_order
        value = client.convert_from_registers(words, client.DATATYPE[kind.upper()], order)
        return math.nan if value == _NO_VALUE.get(kind) else cast(float, value)
