"""TLS towards a broker."""

import ssl
from pathlib import Path

from kfengine import InvalidError


def context(name: str, ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext:
    """Trusts `ca`, or else the system's authorities. `cert` and `key` identify this end."""
    try:
        made = ssl.create_default_context(cafile=ca)
        if cert is not None:
            made.load_cert_chain(cert, key)
    except OSError as error:
        raise InvalidError(
            f"Cannot read KFENGINE_{name}_CA, _CERT or _KEY: {error}. Give PEM files."
        ) from None
    return made
