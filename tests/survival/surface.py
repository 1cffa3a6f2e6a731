"""Everything that a program, a file or a peer can rely on, as lists of names."""

import importlib
import inspect
from pathlib import Path

import attrs

from layerkit import Sendable, cli
from layerkit.config import catalogue, loading
from layerkit.config.values import parameters
from layerkit.kernel.events import DEFINED, wire_name
from layerkit.lab import plugins, scenario
from tests.survival.renamed import RENAMED

MODULES = ["", ".aio", ".dimi", ".events", ".lab", ".notices", ".sim", ".testing", ".tx"]
MODULES += [".runtime", ".codecs", ".properties", ".toolkit"]
LOCAL = {field.name for field in attrs.fields(Sendable)}
#: These also have members for layerkit's own use. The manual describes the ones listed here.
PARTLY_PUBLIC = {
    "Context": "address after below channel count decode down drop encode entropy every notify now "
    "random runtime soon up wall_time announce arrive claim_store contacts failed hold_close "
    "hold_ready identity layers_above layers_below new_scope on_top open_companion services "
    "configure sharing store threadsafe work closed counts dropped",
    "Batch": "has_keys headers holding keys messages of payloads pop push recast replace select "
    "source to topics",
    "SimDisk": "corrupt fail fill repair slow wipe",
    "Call": "cancel cancelled done end_like error fail if_abandoned needs_callbacks on_cancel "
    "on_done result succeed",
    "Run": "alive duration in_window mark members on_arrival on_start owed random send sent sim "
    "start stop subscribe",
    "BoundedMap": "copy limit refresh retain",
    "Versions": "admit admit_all forget get newest record",
    "DuplicateFilter": "add of",
    "History": "add expire get is_obsolete known size",
    "Ranges": "add add_span count edges first from_wire remove_span spans update",
    "Property": "",
    "Wired": "",
    "Graph": "",
    "Radio": "position positions",
}


def field_names(kind):
    """The fields that cross the wire, under the names with which they were recorded."""
    recorded = {new: old for old, new in RENAMED.get(wire_name(kind), {}).items()}
    names = [field.name for field in attrs.fields(kind) if field.name not in LOCAL]
    return [recorded.get(name, "life" if name == "incarnation" else name) for name in names]


def arguments(function):
    """Those that can be given by position, in order, and those that cannot."""
    found = inspect.signature(function).parameters.values()
    named = [each.name for each in found if each.kind is each.KEYWORD_ONLY]
    return [each.name for each in found if each.kind is each.POSITIONAL_OR_KEYWORD], named


def python():
    for module in (importlib.import_module(f"layerkit{each}") for each in MODULES):
        yield "names", module.__name__, module.__all__
        for name in module.__all__:
            thing, place = getattr(module, name), f"{module.__name__}.{name}"
            callables = {place: thing} if inspect.isfunction(thing) else {}
            if inspect.isclass(thing) and not issubclass(thing, Exception):
                members = [each for each in dir(thing) if not each.startswith(("_", "call_state"))]
                members = PARTLY_PUBLIC[name].split() if name in PARTLY_PUBLIC else members
                yield "names", place, members
                callables = {f"{place}.{each}": getattr(thing, each, None) for each in members}
                if attrs.has(thing) or name in ("Node", "Simulation", "Harness", "Trial"):
                    callables[f"{place}()"] = thing.__init__
            for key, each in callables.items():
                if inspect.isfunction(each):
                    yield from zip(("ordered", "names"), [key] * 2, arguments(each), strict=True)


def files_and_commands():
    yield "names", "stacks", loading.shipped_stacks()
    for name, layer in catalogue.shipped_layers().items():
        yield "names", f"layer {name}", parameters(layer)
    for name, place in (
        plugins.NETWORKS | plugins.WORKLOADS | plugins.FAULTS | plugins.METRICS
    ).items():
        yield "names", f"scenario {name}", parameters(catalogue.load(place, Path()))
    for part in (scenario.Group, scenario.Timing):
        yield "names", f"scenario {part.__name__}", parameters(part)
    for name in cli.COMMANDS:
        options = cli.main.get_command(None, name).params
        yield "names", f"layerkit {name}", [flag for each in options for flag in each.opts]


def wire():
    catalogue.shipped_layers()
    for name, places in DEFINED.items():
        for (module, _), kind in places.items():
            if module.startswith("layerkit.") and "wire_name" in vars(kind):
                yield "ordered", f"wire {name}", field_names(kind)


def offered():
    """A later version may add `names` anywhere, and to what is `ordered` only at the end."""
    found = {"names": {}, "ordered": {}}
    for kind, place, names in (*python(), *files_and_commands(), *wire()):
        found[kind][place] = list(names)
    return found
