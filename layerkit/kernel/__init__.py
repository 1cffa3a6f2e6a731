"""Events, layers, routes, scheduling and sharing. Nothing here does I/O."""

from .context import Context, Scope, Timer
from .errors import ChannelClosed, ConfigError, LayerkitError, Malformed, SendError
from .events import ChannelClose, ChannelInit, Event, Message, Sendable
from .layer import STOP, Duration, Layer, Rate, Size, Stop, down, header_on, param, up
