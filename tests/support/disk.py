import resource
from contextlib import contextmanager


@contextmanager
def full_disk():
    """No file takes another byte. The kernel refuses the writes, so SQLite's real paths run."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
