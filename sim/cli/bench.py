"""`flexdepot-sim bench`: the benchmarks behind the documented figures."""

from controller.commands import Commands

command = Commands("sim.bench", name="bench", help="Measure the documented figures.")
