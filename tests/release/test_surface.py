"""What a release offered is offered by every later one."""

from pathlib import Path

from tests.release.surface import surface


def test_the_public_surface_only_grows(tmp_path):
    lists = sorted(Path(__file__).parent.glob("*/surface.txt"))
    released = {line for path in lists for line in path.read_text(encoding="utf-8").splitlines()}
    assert "command flexdepot run" in released
    assert sorted(released - surface(tmp_path)) == []
