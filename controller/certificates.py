"""A process's own TLS certificate."""

import ssl
from pathlib import Path

from controller.errors import InputError


def load_certificate(
    context: ssl.SSLContext,
    section: str,
    cert_file: Path,
    key_file: Path | None,
    key: str = "cert_file",
) -> None:
    """`section` and `key` are where the settings name the certificate."""
    try:
        # The empty password makes an encrypted key an error, not a prompt.
        context.load_cert_chain(cert_file, key_file, password="")
    except OSError as error:
        raise InputError(
            f"{section}.{key}: cannot use {cert_file} with its key, which must be "
            f"unencrypted PEM: {error}"
        ) from None
