"""The `flexdepot` command. Each module here is one subcommand."""

import click

from controller.commands import Commands

main = click.version_option(package_name="flexdepot")(
    Commands(__name__, name="flexdepot", help="Run EV charging at a depot.")
)
