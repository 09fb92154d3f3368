"""site.toml as a model. Everything has a default, and unknown keys are errors."""

from typing import Self

from pydantic import model_validator

from controller.site.circuits import Wiring, refuse_repeats
from controller.site.sections.base import Name, Section
from controller.site.sections.billing import BillingSettings
from controller.site.sections.control import (
    ControlSettings,
    OfferSettings,
)
from controller.site.sections.electrical import (
    ChargerSettings,
    CircuitSettings,
    SiteSettings,
)
from controller.site.sections.links import AlertSettings, OpenAdrSettings, PriceSettings
from controller.site.sections.meter import MeterSettings
from controller.site.sections.ocpp import OcppSettings
from controller.site.sections.services import (
    ClockSettings,
    HttpSettings,
    MqttSettings,
    StoreSettings,
)
from controller.site.sections.vehicles import FleetVehicle, VehicleSettings, VehicleType, tag_key

__all__ = [
    "BillingSettings",
    "ChargerSettings",
    "CircuitSettings",
    "ClockSettings",
    "ControlSettings",
    "HttpSettings",
    "MeterSettings",
    "MqttSettings",
    "Name",
    "OcppSettings",
    "OfferSettings",
    "Settings",
    "SiteSettings",
    "StoreSettings",
    "VehicleSettings",
]


class Settings(Section):
    site: SiteSettings = SiteSettings()
    control: ControlSettings = ControlSettings()
    vehicles: VehicleSettings = VehicleSettings()
    billing: BillingSettings = BillingSettings()
    offers: OfferSettings = OfferSettings()
    meter: MeterSettings = MeterSettings()
    mqtt: MqttSettings = MqttSettings()
    http: HttpSettings = HttpSettings()
    store: StoreSettings = StoreSettings()
    ocpp: OcppSettings = OcppSettings()
    prices: PriceSettings = PriceSettings()
    openadr: OpenAdrSettings = OpenAdrSettings()
    alerts: AlertSettings = AlertSettings()
    clock: ClockSettings = ClockSettings()
    circuits: tuple[CircuitSettings, ...] = ()
    chargers: tuple[ChargerSettings, ...] = ()
    vehicle_types: tuple[VehicleType, ...] = ()
    fleet: tuple[FleetVehicle, ...] = ()

    def changed(self, **sections: dict[str, object]) -> Self:
        """A checked copy with some keys replaced: `changed(site={"limit_kw": 50})`."""
        merged = {name: dict(getattr(self, name)) | keys for name, keys in sections.items()}
        return self.model_validate(dict(self) | merged)

    @property
    def market_period_s(self) -> float:
        return 60.0 * (self.offers.period_minutes or self.control.period_minutes)

    @model_validator(mode="after")
    def _market_fits_grid(self) -> Self:
        if self.market_period_s % (60 * self.control.period_minutes) or 3600 % self.market_period_s:
            raise ValueError(
                "offers.period_minutes must divide an hour, and be a multiple of "
                "control.period_minutes"
            )
        return self

    @model_validator(mode="after")
    def _fleet_is_clear(self) -> Self:
        types = [each.id for each in self.vehicle_types]
        refuse_repeats("vehicle_types", types)
        refuse_repeats("fleet", [each.id for each in self.fleet])
        owners: dict[str, str] = {}
        for vehicle in self.fleet:
            if vehicle.type and vehicle.type not in types:
                raise ValueError(
                    f"fleet: {vehicle.id!r}: there is no vehicle type {vehicle.type!r}"
                )
            for tag in vehicle.tags:
                if (owner := owners.setdefault(tag_key(tag), vehicle.id)) != vehicle.id:
                    raise ValueError(f"fleet: {owner!r} and {vehicle.id!r} share the tag {tag!r}")
        return self

    @model_validator(mode="after")
    def _wiring_is_safe(self) -> Self:
        Wiring(self).check_fallbacks()
        return self
