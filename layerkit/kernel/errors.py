"""The errors that layerkit raises on purpose."""

from __future__ import annotations

from collections.abc import Iterable
from difflib import get_close_matches


class LayerkitError(Exception):
    """The base of every error that layerkit raises on purpose."""


class ConfigError(LayerkitError, ValueError):
    """A stack, setting or argument is wrong. `problems` holds one line for each mistake."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class LoopError(ConfigError, RuntimeError):
    """There is no loop to run on: `layerkit.aio` has no running one, or eventlet is in the way."""


class NoHandler(ConfigError):
    """No layer takes a call that went down, or the application has no callback for one that
    came up."""


class WrongThread(LayerkitError, RuntimeError):
    """A layer's context was used from another thread than the node's."""


class Cancelled(LayerkitError):
    """The caller stopped waiting for a call."""


class Rejected(LayerkitError):
    """Raised by a callback to refuse a command or a request. It is an answer and not a failure:
    the caller gets it, and there is no notice."""


class StoreError(LayerkitError):
    """A data directory is in use, damaged or unreadable, or a write to it has failed."""


class ListenError(LayerkitError, OSError):
    """The node cannot listen on the address that it was given. `errno` has the cause, if that
    is one of the system's."""


class SendError(LayerkitError, ValueError):
    """A message cannot be sent as given."""


class PayloadError(SendError, TypeError):
    """A payload, topic or key is of a kind that cannot cross the network, or is too large."""


class FilterError(LayerkitError, ValueError):
    """A filter is malformed, too long or too deep. `position` counts characters from zero."""

    def __init__(self, problem: str, text: str = "", position: int = 0) -> None:
        super().__init__(problem, text, position)
        self.problem, self.text, self.position = problem, text, position

    def __str__(self) -> str:
        rest = self.text[self.position : self.position + 24]
        place = f"at {rest!r}" if rest else "at the end"
        return f"bad filter, column {self.position + 1} ({place}): {self.problem}"


class ChannelClosed(LayerkitError):
    """The channel was closed before or during the call."""


class RemoteError(LayerkitError):
    """The peer's `on_request` raised, or it has none. Only the text crosses the network."""


class PeerLeft(LayerkitError):
    """The peer went before it had answered. The request may or may not have run."""


class Malformed(LayerkitError):
    """Input from the network is not what the protocol says.

    Raised in a handler, it drops the event as `malformed` and is not counted as a failure.
    """


def describe_error(error: BaseException) -> str:
    """`Class: text`, in valid Unicode. It never raises, even if the error's `__str__` does."""
    try:
        text = str(error)
    except Exception:
        text = "(its text cannot be shown)"
    return f"{type(error).__name__}: {text}".encode(errors="backslashreplace").decode()


def nearest(name: str, valid: Iterable[str]) -> str:
    """The end of an error message that names the closest valid name, or else all of them."""
    names = {each.lower(): each for each in sorted(valid)}
    if close := get_close_matches(name.lower(), names, n=1):
        return f"; did you mean `{names[close[0]]}`?"
    if 0 < len(names) <= 12:
        return f" (there is: {', '.join(names.values())})"
    return ""


def missing_extra(purpose: str, package: str, extra: str) -> ConfigError:
    """The error for an optional dependency that is not installed."""
    return ConfigError(
        f"{purpose} needs the {package} package: install layerkit's `{extra}` extra "
        f'(`layerkit[{extra}]`; in a clone, `pip install ".[{extra}]"`)'
    )
