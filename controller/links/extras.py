"""The libraries that only some sites need."""

import importlib
import warnings

from controller.errors import InputError

_LIBRARIES = {"alerts": "apprise", "modbus": "pymodbus.client", "openadr": "openleadr"}


def require(extra: str, key: str) -> None:
    """`key` is the setting that needs the extra."""
    try:
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module(_LIBRARIES[extra])
    except ImportError:
        raise InputError(
            f"{key}: needs the extra {extra!r}; install it with: pip install 'flexdepot[{extra}]'"
        ) from None
