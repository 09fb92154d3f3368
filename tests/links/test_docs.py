import re
import tomllib
from pathlib import Path

import pytest

from controller.site.settings import Settings

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize("page", ["links.md", "guides/meter.md", "guides/alerts.md"])
def test_the_examples_are_valid_settings(page):
    blocks = re.findall(r"(?s)```toml\n(\[.*?)```", (DOCS / page).read_text(encoding="utf-8"))
    assert blocks
    for block in blocks:
        Settings.model_validate(tomllib.loads(block))
