"""The filter language of `subscribe`: parsed, put in canonical form, and never run as Python."""

from layerkit.kernel.errors import FilterError

from .parser import parse, read_filter, subscription
from .tree import EVERYTHING, NO_TOPIC, NOTHING, TOPIC, Filter, any_of, topics_only
