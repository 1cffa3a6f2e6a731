"""Events, calls, layers, routes, scheduling and sharing. Nothing here does I/O."""

from .batch import Batch
from .calls import Call, Indication, MessageCall
from .context import Context
from .errors import ChannelClosed, ConfigError, LayerkitError, Malformed, SendError
from .events import ChannelClose, ChannelInit, Event, Message, Sendable
from .holds import Hold
from .layer import Duration, Layer, Rate, Size, down, header_on, param, up
from .routing import DOWN, SPLIT, STOP, UP, Stop
from .scope import Scope, Timer
