from controller.files.fields import NAMES
from tests.support.settings_doc import PAGE, render, sections


def test_the_settings_page_is_current():
    assert PAGE.read_text(encoding="utf-8") == render(), "run: python -m tests.support.settings_doc"


def test_every_setting_says_what_it_means():
    assert not [key for _, keys in sections() for key, f in keys.items() if not f.description]


def test_the_files_page_names_every_field():
    page = PAGE.with_name("files.md").read_text(encoding="utf-8")
    assert not [name for name in NAMES if f"`{name}`" not in page]
