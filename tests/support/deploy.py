"""The deploy folder, and the programs that check it."""

import shutil
import subprocess
from pathlib import Path

import pytest

DEPLOY = Path(__file__).parents[2] / "deploy"
SECRET = "a-secret-of-some-length"


def need(program):
    return shutil.which(program) or pytest.skip(f"{program} is not installed")


def run(program, *arguments, **options):
    """All that the program prints. It must succeed."""
    result = subprocess.run([need(program), *arguments], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr
