"""A member is `host:port/name`: a unit, and that unit's own name for the channel."""

from __future__ import annotations

from urllib.parse import quote, unquote

from layerkit.kernel import ConfigError, Context
from layerkit.wire import address

SCHEME = "dimi://"
#: The channel on which a base takes requests from its nodes and from other cells.
CELL = "dimi-cell"
#: Bytes in a channel's name.
MAX_NAME = 255


def own(ctx: Context) -> str:
    return f"{ctx.address}/{ctx.channel}"


def unit_of(member: str) -> str:
    return member.partition("/")[0]


def name_of(member: str) -> str:
    return member.partition("/")[2]


def cell_of(member: str) -> str:
    return f"{unit_of(member)}/{CELL}"


def is_member(text: str) -> bool:
    unit, _, name = text.partition("/")
    return address.is_address(unit) and 0 < len(name.encode()) <= MAX_NAME


def url(member: str) -> str:
    return SCHEME + quote(member, safe="/:[]")


def read_contact(contact: str, own_name: str) -> str:
    """The member that a URL names, or the one at an address that has the same name for the
    channel. Raises `ConfigError`."""
    if "://" not in contact:
        return f"{read_unit(contact)}/{own_name}"
    unit, _, name = _after_scheme(contact).partition("/")
    if not is_member(member := f"{unit}/{unquote(name)}"):
        raise ConfigError(f"{contact[:80]!r} is not a channel's URL: write dimi://host:port/name")
    return f"{address.normal(unit)}/{name_of(member)}"


def read_unit(text: str) -> str:
    """The address in `host:port`, in a unit's URL, or in that of one of its channels."""
    unit = unit_of(_after_scheme(text)) if "://" in text else text.strip()
    if not address.is_address(unit):
        raise ConfigError(f"{text[:80]!r} names no unit: write host:port or dimi://host:port")
    return address.normal(unit)


def _after_scheme(text: str) -> str:
    text = text.strip()
    return text[len(SCHEME) :] if text.lower().startswith(SCHEME) else ""
