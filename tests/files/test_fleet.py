import pytest

from controller.errors import InputError
from controller.files import load_settings, read_fleet
from controller.site.sections.vehicles import FleetVehicle

TAGS = ("04A1B2C3", "00:1B:44:11:3A:B7")
FLEET = [FleetVehicle(id="007", type="bus", tags=TAGS), FleetVehicle(id="van 2")]
SITE = '[vehicles]\nfleet = "file.csv"\n[[vehicle_types]]\nid = "bus"\n'


@pytest.mark.parametrize(
    "text",
    [
        "id,type,tags\n007,bus,04A1B2C3;00:1B:44:11:3A:B7\nvan 2,,",
        "vehicle_id,type,tags\n007,bus,04A1B2C3 00:1B:44:11:3A:B7\nvan 2,,",
        "Our fleet\nFahrzeug;Typ;RFID;MAC-Adresse\n007;bus;04A1B2C3;00:1B:44:11:3A:B7\nvan 2;;;",
        "Vehicle,Model,Tag\n007,bus,04A1B2C3\nvan 2,,\n007,,00:1B:44:11:3A:B7",
        '[{"id": "007", "type": "bus", "tags": ["04A1B2C3","00:1B:44:11:3A:B7"]}, {"id": "van 2"}]',
    ],
)
def test_forms_of_one_fleet(save, text):
    file = read_fleet(save(text))
    assert (file.vehicles, file.skipped, file.warnings) == (FLEET, {}, [])


def test_the_table_adds_to_the_settings(save):
    save("id,type,tags\n007,Bus,00:1B:44:11:3A:B7\nvan 2,,")
    path = save(f'{SITE}[[fleet]]\nid = "007"\ntags = ["04A1B2C3"]\n', "site.toml")
    assert list(load_settings(path).fleet) == FLEET


def test_an_unknown_type_is_refused(save):
    save("id,type\n007,buss")
    with pytest.raises(InputError, match=r"file\.csv: the type 'buss' of '007'.*did you mean bus"):
        load_settings(save(SITE, "site.toml"))
