from controller.files import load_settings
from sim.processes import write_settings


def test_written_settings_keep_any_name(tmp_path):
    name = 'bay "ø" \\ \U0001f690'
    config = write_settings(tmp_path / "site.toml", {"chargers": [{"id": name}]})
    assert load_settings(config).chargers[0].id == name
