"""Python's own settings, for a process that must answer quickly while it is busy."""

import gc
import sys

# The network threads give up the interpreter at every read, and by default wait 5 ms to get it
# back from a busy thread.
_SWITCH_INTERVAL_S = 0.0005
# With the default of 700, a large site sets off full collections, which stop every thread.
_GC_THRESHOLD = 50_000


def favour_short_waits() -> None:
    """Call this once the imports are done."""
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    gc.set_threshold(_GC_THRESHOLD)
    gc.freeze()
