"""TLS with a certificate on both sides. Peers are trusted by who signed them, not by name."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from OpenSSL import SSL, crypto
from twisted.internet.interfaces import (
    IOpenSSLClientConnectionCreator,
    IOpenSSLServerConnectionCreator,
)
from twisted.protocols.tls import TLSMemoryBIOFactory
from zope.interface import implementer

from layerkit.kernel import ConfigError
from layerkit.kernel.runtime import StreamOptions, Tls

_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----.+?-----END CERTIFICATE-----", re.DOTALL)

_UNTRUSTED = "its certificate is not signed by this node's `authority`"
#: What OpenSSL's usual refusals mean here, by their number.
_MEANINGS = {
    **dict.fromkeys((2, 7, 18, 19, 20, 21), _UNTRUSTED),
    9: "its certificate is not valid yet, by this machine's clock",
    10: "its certificate has expired",
    26: "its certificate must allow both serverAuth and clientAuth",
}


class Credentials:
    """A node's certificate, key and authorities. Raises `ConfigError`.

    Each new connection gets the files as they are then. While they cannot be used, as halfway
    through a renewal, it gets the last that could.
    """

    def __init__(self, files: Tls) -> None:
        self._files = files
        self._version = self._look()
        self._context = _context(files)

    def context(self, options: StreamOptions) -> SSL.Context:
        if (version := self._look()) != self._version:
            self._version = version
            try:
                self._context = _context(self._files)
            except ConfigError as error:
                if isinstance(error.__context__, OSError):  # It may pass, with no file changed.
                    self._version = []
                if options.on_fault is not None:
                    options.on_fault("bad_tls_files", f"{error}; the earlier TLS files stay in use")
        return self._context

    def _look(self) -> list[object]:
        version: list[object] = []
        for path in (self._files.certificate, self._files.key, self._files.authority):
            try:
                state = os.stat(path)
                version.append((state.st_ino, state.st_size, state.st_mtime_ns, state.st_ctime_ns))
            except OSError:
                version.append(None)
        return version


class _Connection(SSL.Connection):
    #: Why this side refused the other's certificate.
    refusal: str | None = None


@implementer(IOpenSSLClientConnectionCreator, IOpenSSLServerConnectionCreator)
class _Creator:
    def __init__(self, credentials: Credentials, options: StreamOptions) -> None:
        self._credentials, self._options = credentials, options

    def clientConnectionForTLS(self, tlsProtocol: Any) -> _Connection:
        return _Connection(self._credentials.context(self._options), None)

    serverConnectionForTLS = clientConnectionForTLS


def wrap(
    factory: Any, credentials: Credentials, options: StreamOptions, client: bool, reactor: Any
) -> Any:
    wrapped = TLSMemoryBIOFactory(_Creator(credentials, options), client, factory, clock=reactor)
    wrapped.noisy = False
    return wrapped


def reason(failure: Any, wire: Any) -> str | None:
    """Why TLS ended a connection, if it did."""
    if not failure.check(SSL.Error):
        return None
    return f"TLS failed: {getattr(wire.getHandle(), 'refusal', None) or _why(failure.value)}"


def _context(files: Tls) -> SSL.Context:
    own, *chain = _certificates(files.certificate)
    context = SSL.Context(SSL.TLS_METHOD)
    context.set_min_proto_version(SSL.TLS1_3_VERSION)
    context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    context.set_options(SSL.OP_NO_TICKET)
    context.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT, _verify)
    store = context.get_cert_store()
    assert store is not None
    # Every given authority is a trust anchor, also one that another authority has signed.
    store.set_flags(crypto.X509StoreFlags.PARTIAL_CHAIN)
    for authority in _certificates(files.authority):
        store.add_cert(crypto.X509.from_cryptography(authority))
    pem = _read(files.key)
    try:
        key: Any = load_pem_private_key(pem, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise ConfigError(f"{files.key}: there is no unencrypted PEM private key in it") from None
    try:
        context.use_certificate(own)
        for each in chain:
            context.add_extra_chain_cert(each)
        context.use_privatekey(key)
        context.check_privatekey()
    except (SSL.Error, TypeError) as error:
        mismatch = f"{files.key} does not go with {files.certificate}"
        raise ConfigError(f"{mismatch}: {_why(error)}") from None
    return context


def _verify(connection: Any, certificate: Any, error: int, depth: int, passed: int) -> bool:
    if not passed:
        subject = certificate.to_cryptography().subject.rfc4514_string()[:200]
        meaning = _MEANINGS.get(error, "its certificate is refused")
        connection.refusal = f"{meaning} ({_verify_error(error)}, for {subject!r})"
    return bool(passed)


def _verify_error(number: int) -> str:
    """OpenSSL's own words, for which pyOpenSSL has no function."""
    from cryptography.hazmat.bindings.openssl.binding import Binding

    library: Any = Binding()
    return str(library.ffi.string(library.lib.X509_verify_cert_error_string(number)).decode())


def _why(error: Exception) -> str:
    details = error.args[0] if error.args else None
    text = ", ".join(str(each[-1]) for each in details) if isinstance(details, list) else str(error)
    if "alert" in text:
        return f"it does not accept this node's certificate ({text})"
    return f"it does not use TLS ({text})" if "version" in text else text


def _certificates(path: str) -> list[x509.Certificate]:
    blocks = _CERTIFICATE.findall(_read(path))
    try:
        found = [x509.load_pem_x509_certificate(each) for each in blocks]
    except (ValueError, x509.InvalidVersion):
        found = []
    if not found:
        raise ConfigError(f"{path}: there is no PEM certificate in it")
    return found


def _read(path: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise ConfigError(f"{path}: cannot read the file: {error.strerror}") from None
