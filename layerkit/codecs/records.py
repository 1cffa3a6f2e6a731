"""The shape of an attrs class or a dataclass, with code generated for each class for speed."""

from __future__ import annotations

import copy
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import attrs

from .shapes import Choice, Fields, Misfit, Shape


@attrs.frozen
class Field:
    name: str
    #: Its keyword in `__init__`, or None if it has `init=False`.
    argument: str | None
    is_required: bool
    is_compared: bool
    #: What `attrs.field(type=...)` gave, for a field that has no annotation.
    declared: Any = None


def is_record(kind: Any) -> bool:
    return isinstance(kind, type) and (attrs.has(kind) or dataclasses.is_dataclass(kind))


def fields_of(kind: type) -> list[Field]:
    if attrs.has(kind):
        return [
            Field(
                each.name,
                each.alias if each.init else None,
                each.init and each.default is attrs.NOTHING,
                bool(each.eq),
                each.type,
            )
            for each in attrs.fields(kind)
        ]
    return [
        Field(
            each.name,
            each.name if each.init else None,
            each.init and each.default is each.default_factory is dataclasses.MISSING,
            each.compare is True,
        )
        for each in dataclasses.fields(kind)
    ]


class Record(Fields):
    """An instance travels as a map of its fields. The receiver calls the class, so that validators
    run, and then assigns the fields that were sent, so that converters do not apply twice."""

    reads = frozenset({dict})

    def __init__(self, kind: type) -> None:
        self.name, self.holds, self.kind = kind.__name__, frozenset({kind}), kind
        #: Whether building an instance runs the user's code, which may raise or change a field.
        self.has_hooks = _has_hooks(kind)
        #: Whether a field is a property or another descriptor, which may alter what is assigned.
        self.has_descriptors = any(
            inspect.isdatadescriptor(each) and not inspect.ismemberdescriptor(each)
            for each in (
                inspect.getattr_static(kind, field.name, None) for field in fields_of(kind)
            )
        )
        self._fields: dict[Field, Shape] = {}

    def define(self, fields: dict[Field, Shape]) -> None:
        """Separate from `__init__`, because a field's shape may refer to this one."""
        self._fields = fields
        vars(self).update(encode=self._generate_encoder(), decode=self._generate_decoder())

    def likeness(self, data: dict[Any, Any]) -> int:
        matches = 0
        for field, shape in self._fields.items():
            if field.name in data:
                if isinstance(shape, Choice) and shape.excludes(data[field.name]):
                    return -1
                matches += 1
            elif field.is_required:
                return -1
        return matches

    def _decode_slowly(self, data: Any) -> Any:
        """The general decoder. It handles missing fields and hooks, and says which field is bad."""
        if type(data) is not dict:
            raise self.misfit(data)
        values = {}
        for field, shape in self._fields.items():
            if field.name in data:
                try:
                    values[field] = shape.decode(data[field.name])
                except Misfit as error:
                    error.path = (field.name, *error.path)
                    raise
            elif field.is_required:
                raise Misfit("it is missing", (field.name,))
        # Hooks get copies of containers, which they might change in place.
        instance = self.kind(
            **{
                field.argument: copy.copy(value) if type(value) in (list, set, dict) else value
                for field, value in values.items()
                if field.argument
            }
        )
        for field, value in values.items():
            if self.has_hooks or not field.argument:
                object.__setattr__(instance, field.name, value)
        return instance

    def _generate_encoder(self) -> Callable[..., Any]:
        code = _Source("value, path, notes", shape=self, kind=self.kind)
        code.add("if type(value) is not kind: raise shape.misfit(value, path)")
        entries, optional = [], []
        for index, (field, shape) in enumerate(self._fields.items()):
            item, key = f"item{index}", repr(field.name)
            call = f"{code.constant(shape)}.encode({item}, (*path, {key}), notes)"
            result = code.fastest(shape, item, call)
            if field.argument:
                code.add(f"{item} = value.{field.name}")
                entries.append(f"{key}: {result}")
            else:  # It may never have been assigned.
                found = f"({item} := getattr(value, {key}, shape)) is not shape"
                optional.append(f"if {found}: data[{key}] = {result}")
        code.add(f"data = {{{', '.join(entries)}}}", *optional, "return data")
        return code.compile(f"encode {self.name}")

    def _generate_decoder(self) -> Callable[..., Any]:
        if self.has_hooks or not all(field.argument for field in self._fields):
            return self._decode_slowly
        code = _Source("data", kind=self.kind, slowly=self._decode_slowly, Misfit=Misfit)
        code.add("if type(data) is not dict: return slowly(data)", "try:", "    pass")
        code.add(*(f"    item{n} = data[{each.name!r}]" for n, each in enumerate(self._fields)))
        code.add("except KeyError: return slowly(data)", "try:", "    pass")
        parameters = inspect.signature(self.kind).parameters
        positional, named = [], []
        for index, (field, shape) in enumerate(self._fields.items()):
            item = f"item{index}"
            call = f"{code.constant(shape)}.decode({item})"
            code.add(f"    at = {field.name!r}; {item} = {code.fastest(shape, item, call)}")
            if parameters[field.argument or ""].kind is inspect.Parameter.KEYWORD_ONLY:
                named.append(f"{field.argument}={item}")
            else:
                positional.append(item)
        code.add("except Misfit as error: error.path = (at, *error.path); raise")
        code.add(f"return kind({', '.join(positional + named)})")
        return code.compile(f"decode {self.name}")


class _Source:
    """The text of one generated function, and the objects that it refers to."""

    def __init__(self, parameters: str, **names: Any) -> None:
        self._lines, self._names = [f"def function({parameters}):"], names

    def add(self, *lines: str) -> None:
        self._lines += [f"    {line}" for line in lines]

    def constant(self, value: Any) -> str:
        name = f"constant{len(self._names)}"
        self._names[name] = value
        return name

    def fastest(self, shape: Shape, variable: str, call: str) -> str:
        """An expression that makes `call` only if the shape's inline test fails."""
        inline = shape.inline(variable, self.constant)
        return f"({inline[1]} if {inline[0]} else {call})" if inline else call

    def compile(self, title: str) -> Callable[..., Any]:
        exec(compile("\n".join(self._lines), f"<{title}>", "exec"), self._names)
        function: Callable[..., Any] = self._names["function"]
        return function


def _has_hooks(kind: Any) -> bool:
    """False only if `__init__` is the generated one, and does nothing but assign the fields."""
    code = getattr(kind.__init__, "__code__", None)
    if code is None or not (
        code.co_filename.startswith("<attrs generated") or "__create_fn__" in code.co_qualname
    ):
        return True
    hooks = ("__post_init__", "__attrs_pre_init__", "__attrs_post_init__")
    if kind.__new__ is not object.__new__ or any(hasattr(kind, name) for name in hooks):
        return True
    setter = getattr(kind.__setattr__, "__code__", None)
    if setter and "__create_fn__" not in setter.co_qualname and not attrs.has(kind):
        return True
    if attrs.has(kind) and any(each.converter or each.validator for each in attrs.fields(kind)):
        return True
    arguments = {field.argument for field in fields_of(kind) if field.argument}
    return set(inspect.signature(kind).parameters) != arguments
