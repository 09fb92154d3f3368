"""New settings at SIGHUP, and a new roster, fleet table or tariff when its file changes.

Files are read off the control thread. What cannot be used is refused whole.
"""

import os
import shutil
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import structlog

from controller.errors import InputError
from controller.files import SiteFiles, load_model, read_roster, read_site_files, with_fleet_table
from controller.links import check_links
from controller.site.reload import changed_keys, reloadable
from controller.site.settings import Settings

log = structlog.get_logger()

NEEDS_RESTART = ("site.id", "mqtt", "http.listen", "store", "clock")
POLL_S = 0.5


class Reloader:
    """`settings` and `files` are those in force."""

    def __init__(self, config: Path | None) -> None:
        self._config = config
        self._is_asked = False
        signal.signal(signal.SIGHUP, self._ask)
        self._written = load_model(config, Settings)
        self._stamps = self._last_seen = _stamps(self._written)
        self.settings, self.files = _completed(self._written)
        self.apply: Callable[[Settings, SiteFiles], None] = lambda *_: None
        """Puts new ones in force."""
        self.waiting: list[str] = []
        """The changed keys that need a restart."""
        self._refusals: dict[bool, str] = {}
        self._reloading = threading.Lock()

    @property
    def refusal(self) -> str | None:
        """Why the settings or files on disk are not those in force."""
        return next(iter(list(self._refusals.values())), None)

    def turn(self) -> None:
        """Call it every `POLL_S`."""
        with self._reloading, suppress(InputError):
            before, self._last_seen = self._last_seen, _stamps(self._written)
            if self._is_asked:
                self._is_asked = False
                self._reload(whole=True)
            # A file that is still changing may be half written.
            elif self._last_seen == before != self._stamps:
                self._reload(whole=False)

    def replace_roster(self, data: bytes) -> None:
        """Returns once the roster is in force. Raises InputError, and then changes nothing."""
        with self._reloading:
            if (path := self.settings.vehicles.roster) is None:
                raise InputError("vehicles.roster: set it to a file, in which the roster is kept")
            read_roster(path, data=data)
            before = path.read_bytes() if path.is_file() else None
            _replace(path, data)
            try:
                self._reload(whole=False)
            except InputError:
                if before is not None:
                    _replace(path, before)
                raise

    def _ask(self, *_: object) -> None:
        self._is_asked = True

    def _reload(self, whole: bool) -> None:
        """Unless `whole`, site.toml is not read: someone may be in the middle of editing it."""
        written, waiting = self._written, self.waiting
        try:
            if whole:
                new = load_model(self._config, Settings)
                written, waiting = reloadable(written, new, NEEDS_RESTART)
            stamps = _stamps(written)
            if not whole:
                self._stamps = stamps
            settings, files = _completed(written)
            self.apply(settings, files)
        except (InputError, TimeoutError) as error:
            reason = self._refusals[whole] = str(error) or "the control loop did not answer"
            log.error("refused the new settings, and kept the old", reason=reason)
            raise InputError(reason) from None
        changed = changed_keys(self.settings, settings)
        self.settings, self.files, self.waiting = settings, files, waiting
        self._written, self._stamps = written, stamps
        for mended in {whole, False}:
            self._refusals.pop(mended, None)
        log.info("reloaded the settings and their files", changed=changed)
        if waiting and whole:
            log.warning("some changes need a restart", keys=waiting)


def _completed(written: Settings) -> tuple[Settings, SiteFiles]:
    """All that site.toml needs in order to run. Raises InputError."""
    settings = with_fleet_table(written)
    check_links(settings)
    files = read_site_files(settings)
    for report in files.reports:
        for message in report.messages():
            log.warning("check a file", problem=message)
    return settings, files


def _stamps(settings: Settings) -> list[tuple[int, ...] | None]:
    paths = (settings.vehicles.roster, settings.vehicles.fleet, settings.billing.tariff)
    return [_stamp(path) for path in paths if path]


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_ctime_ns


def _replace(path: Path, data: bytes) -> None:
    """A crash leaves either the old file or the new one."""
    path = path.resolve()
    draft = path.with_name(f".{path.name}.new")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise InputError(f"vehicles.roster: cannot write {path}: {error.strerror}") from None
