"""Replaces each `include` entry of a stack with the layers of the stack that it names."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import attrs

from layerkit.kernel import ConfigError

from .model import Document, SessionSpec, StackSpec
from .problems import Problems

#: Layers in a stack, and includes within one another.
MAX_LAYERS, MAX_DEPTH = 128, 16

#: Finds and reads what an entry names, relative to a folder. Raises `ConfigError`.
Reader = Callable[[str, Path], tuple[Path, Document]]


@attrs.define
class Expander:
    read: Reader
    problems: Problems
    _files: dict[Path, None] = attrs.field(factory=dict, init=False)

    def expand(self, document: Document) -> Document:
        """A document without includes. The one that is given is not changed."""
        if not any(each.includes for s in document.stacks.values() for each in s.sessions):
            return document
        chain = (Path(document.source).resolve(),)
        stacks = {
            name: StackSpec(name, self._sessions(stack.sessions, chain), stack.where)
            for name, stack in document.stacks.items()
        }
        return attrs.evolve(document, stacks=stacks, included=list(self._files))

    def _sessions(self, entries: list[SessionSpec], chain: tuple[Path, ...]) -> list[SessionSpec]:
        """`chain` has the files through which these entries were reached, their own last."""
        sessions: list[SessionSpec] = []
        taken = {each.name for each in entries if each.includes is None}
        for entry in entries:
            if entry.includes is None:
                sessions.append(entry)
                continue
            try:
                included = self._included(entry.includes, entry.where.folder, chain)
                if clashes := [each.name for each in included if each.name in taken]:
                    raise ConfigError(
                        f"it has a session `{clashes[0]}`, and so has this stack: give one of "
                        "them another `session` name"
                    )
                if len(sessions) + len(included) > MAX_LAYERS:
                    raise ConfigError(f"a stack may have {MAX_LAYERS} layers at most")
            except ConfigError as error:
                for problem in error.problems:
                    self.problems.error(entry.where, f"include `{entry.includes}`: {problem}")
                break
            taken.update(each.name for each in included)
            sessions += included
        return sessions

    def _included(self, name: str, folder: Path, chain: tuple[Path, ...]) -> list[SessionSpec]:
        path, document = self.read(name, folder)
        if (resolved := path.resolve()) in chain:
            loop = [each.name for each in (*chain[chain.index(resolved) :], resolved)]
            raise ConfigError(f"the includes form a loop: {' > '.join(loop)}")
        if len(chain) > MAX_DEPTH:
            raise ConfigError(f"includes may nest {MAX_DEPTH} deep at most")
        if len(document.stacks) != 1 or len(document.channels) > 1:
            raise ConfigError(
                "only a file with one stack, and at most one channel, can be included"
            )
        self._files[path] = None
        (stack,) = document.stacks.values()
        sessions = self._sessions(stack.sessions, (*chain, resolved))
        # XML keeps a stack's parameters in its channel.
        settings = document.channels[0].settings if document.channels else {}
        if unknown := settings.keys() - {each.name for each in sessions}:
            raise ConfigError(f"it sets `{min(unknown)}`, which is not one of its stack's sessions")
        return [
            attrs.evolve(each, parameters=each.parameters | settings[each.name].value)
            if each.name in settings
            else each
            for each in sessions
        ]
