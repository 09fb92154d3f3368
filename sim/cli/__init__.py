"""The `flexdepot-sim` command. Each module here is one subcommand."""

from controller.commands import Commands

main = Commands(__name__, name="flexdepot-sim", help="Simulate a depot, and test a controller.")
