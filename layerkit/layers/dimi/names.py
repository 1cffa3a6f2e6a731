"""Members' names and URLs.

A member is named `host:port/name`: a unit's address, and that unit's own name for the channel.
"""

from __future__ import annotations

from urllib.parse import quote, unquote

from layerkit.kernel import ConfigError, Context
from layerkit.wire import address

SCHEME = "dimi://"
#: The channel on which a base takes requests from its nodes and from other cells.
CELL = "dimi-cell"
#: The longest channel name, in bytes.
MAX_NAME = 255


def own(ctx: Context) -> str:
    """The name of the member to which `ctx` belongs."""
    return f"{ctx.address}/{ctx.channel}"


def unit_of(member: str) -> str:
    return member.partition("/")[0]


def name_of(member: str) -> str:
    return member.partition("/")[2]


def cell_of(member: str) -> str:
    """The `CELL` channel of the same unit."""
    return f"{unit_of(member)}/{CELL}"


def is_member(text: str) -> bool:
    unit, _, name = text.partition("/")
    return address.is_address(unit) and 0 < len(name.encode()) <= MAX_NAME


def url(member: str) -> str:
    return SCHEME + quote(member, safe="/:[]")


def read_contact(contact: str, own_name: str) -> str:
    """The member that a contact names. Raises `ConfigError`.

    A plain address, unlike a URL, has no channel name, so `own_name` is assumed.
    """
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


def persists(setting: bool | None, contacts: tuple[str, ...]) -> bool:
    """The `persist` parameter, or else its default: true unless one of the contacts is a URL."""
    return not any("://" in each for each in contacts) if setting is None else setting


def _after_scheme(text: str) -> str:
    text = text.strip()
    return text[len(SCHEME) :] if text.lower().startswith(SCHEME) else ""
