"""Reads the entries of `join=`."""

from __future__ import annotations

import inspect
import os
import re
from collections.abc import Callable, Container, Iterable
from typing import Any

import attrs

from layerkit.kernel import ConfigError
from layerkit.wire import address


@attrs.frozen
class FolderName:
    """`local:NAME`, which is `private`, or `dir:PATH`."""

    place: str
    private: bool

    def __str__(self) -> str:
        return f"{'local' if self.private else 'dir'}:{self.place}"


#: One entry of `join`, as the application gives it and once it has been read.
GivenContact = str | Callable[[], Iterable[str]]
Contact = GivenContact | FolderName | address.PortRange


def read_join(join: Any) -> tuple[Contact, ...]:
    """The entries of `join`, with addresses in their normal spelling. Raises `ConfigError`."""
    if not join and not callable(join):
        return ()
    several = isinstance(join, Iterable) and not isinstance(join, str | bytes)
    try:
        contacts = [_read(each) for each in (join if several else [join])]
    except ConfigError as error:
        raise ConfigError(f"join: {error}") from None
    functions = [each for each in contacts if callable(each)]  # They need not be hashable.
    return (*dict.fromkeys(each for each in contacts if not callable(each)), *functions)


def check_schemes(
    contacts: Iterable[Contact], schemes: Container[str], properties: Container[str]
) -> None:
    """Refuse an address or a URL whose scheme no layer of the stack owns."""
    for contact in (each for each in contacts if isinstance(each, str)):
        scheme, is_url, _ = contact.partition("://")
        if is_url and f"{scheme.lower()}://" not in properties:
            raise ConfigError(f"join: this stack does not take {contact}: write host:port")
        try:
            is_url or read_peer(contact, schemes)
        except ConfigError as error:
            raise ConfigError(f"join: {error}") from None


def describe(contact: Contact) -> str:
    if callable(contact):
        return f"{getattr(contact, '__name__', type(contact).__name__)}()"
    return str(contact)


def _read(given: Any) -> Contact:
    if inspect.iscoroutinefunction(given):
        raise ConfigError("a function that gives contacts runs on a thread, so it cannot be async")
    if callable(given) or isinstance(given, FolderName | address.PortRange):
        return given  # type: ignore[no-any-return]
    if not isinstance(given, str):
        return read_peer(given)
    if (ports := address.port_range(given)) is not None:
        if address.is_wildcard(ports.start):
            raise ConfigError(f"{ports} names no peer: give its host")
        return ports
    form, _, rest = given.strip().partition(":")
    if form not in ("local", "dir") or re.fullmatch(r"[0-9]{1,5}", rest):  # Or a host's name.
        return given if "://" in given or address.scheme_of(given) else read_peer(given)
    if form == "local" and not re.fullmatch(r"\w[\w.-]{0,59}", rest):
        raise ConfigError(
            f"{given[:80]!r}: a name has up to 60 letters, digits, dots, dashes and underscores, "
            "as in local:shop"
        )
    if not rest or "\0" in rest:
        raise ConfigError(f"{given[:80]!r} names no folder: write it as in dir:/mnt/shared/shop")
    if form == "local":
        return FolderName(rest, private=True)
    return FolderName(os.path.abspath(os.path.expanduser(rest)), private=False)


def read_peer(text: str, schemes: Container[str] = ()) -> str:
    contact = address.normal(text, schemes)
    if not address.scheme_of(contact) and address.split(contact)[1] == 0:
        raise ConfigError(f"{contact} names no peer: give its port")
    return contact
