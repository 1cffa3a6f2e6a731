"""TLS with a certificate on both sides. Peers are trusted by who signed them, not by name."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from OpenSSL import SSL, crypto
from twisted.internet import ssl
from twisted.protocols.tls import TLSMemoryBIOFactory

from layerkit.kernel import ConfigError
from layerkit.kernel.runtime import Tls

_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----.+?-----END CERTIFICATE-----", re.DOTALL)


def context(tls: Tls) -> Any:
    """Raises `ConfigError`."""
    own, *chain = _certificates(tls.certificate)
    trusted = ssl.trustRootFromCertificates(_certificates(tls.authority))  # type: ignore[no-untyped-call]
    try:
        key = crypto.load_privatekey(crypto.FILETYPE_PEM, _read(tls.key), passphrase=b"")
    except crypto.Error:
        raise ConfigError(f"{tls.key}: there is no unencrypted PEM private key in it") from None
    options = ssl.CertificateOptions(
        privateKey=key,
        certificate=own.original,
        extraCertChain=[each.original for each in chain],
        trustRoot=trusted,
        raiseMinimumTo=ssl.TLSVersion.TLSv1_3,
    )
    try:
        options.getContext()
    except SSL.Error as error:
        raise ConfigError(f"{tls.key} does not go with {tls.certificate}: {_why(error)}") from None
    return options


def wrap(factory: Any, options: Any, client: bool, reactor: Any) -> Any:
    wrapped = TLSMemoryBIOFactory(options, client, factory, clock=reactor)
    wrapped.noisy = False
    return wrapped


def reason(failure: Any) -> str | None:
    """Why TLS ended a connection, if it did."""
    return f"TLS failed: {_why(failure.value)}" if failure.check(SSL.Error) else None


def _why(error: Exception) -> str:
    details = error.args[0] if error.args else None
    text = ", ".join(str(each[-1]) for each in details) if isinstance(details, list) else str(error)
    if "alert" in text:
        return f"it does not accept this node's certificate ({text})"
    if "verify failed" in text:
        return "its certificate is not signed by this node's `authority`, or has expired"
    return f"it does not use TLS ({text})" if "version" in text else text


def _certificates(path: str) -> list[Any]:
    blocks = _CERTIFICATE.findall(_read(path))
    try:
        found = [ssl.Certificate.loadPEM(each) for each in blocks]
    except (crypto.Error, ValueError):
        found = []
    if not found:
        raise ConfigError(f"{path}: there is no PEM certificate in it")
    return found


def _read(path: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise ConfigError(f"{path}: cannot read the file: {error.strerror}") from None
