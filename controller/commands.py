"""What the two command lines share: commands found by name, and bad input as exit status 2."""

import importlib
import pkgutil
from typing import Any

import click

from controller.errors import InputError


class _BadInput(click.ClickException):
    exit_code = 2


class Commands(click.Group):
    """Each public module of `package` holds one `command`, imported only when it is called."""

    def __init__(self, package: str, **options: Any) -> None:
        super().__init__(context_settings={"help_option_names": ["-h", "--help"]}, **options)
        self._package = importlib.import_module(package)

    def list_commands(self, ctx: click.Context) -> list[str]:
        modules = pkgutil.iter_modules(self._package.__path__)
        return sorted(module.name for module in modules if not module.name.startswith("_"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        module = importlib.import_module(f"{self._package.__name__}.{cmd_name}")
        command: click.Command = module.command
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise _BadInput(str(error)) from error
