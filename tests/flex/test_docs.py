import re
from pathlib import Path

from controller import flex

PAGE = (Path(__file__).parents[2] / "docs" / "engine.md").read_text()


def test_the_examples_run():
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), names)
    assert names["vehicle_kw"].shape == (41, 12)


def test_every_public_name_is_described():
    assert [name for name in flex.__all__ if f"`{name}" not in PAGE] == ["Array"]
