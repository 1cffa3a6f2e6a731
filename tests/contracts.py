"""Two kinds of contract for import-linter, which hold layers to what a user's layer may use."""

import ast
import importlib
import re
from pathlib import Path

from importlinter import Contract, ContractCheck, fields, output

ROOT = Path(__file__).parent.parent
#: The modules of docs/compatibility.md that a layer has use for.
PUBLIC = ["", ".events", ".notices", ".properties", ".runtime", ".toolkit"]
PUBLIC = [f"layerkit{each}" for each in PUBLIC]


def sources(modules):
    for module in modules:
        path = ROOT.joinpath(*module.split("."))
        yield from sorted(path.rglob("*.py")) if path.is_dir() else [path.with_suffix(".py")]


def private_imports(source):
    """The line and the name of each thing from layerkit that is not public."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = (each.name for each in node.names if each.name.split(".")[0] == "layerkit")
            yield from ((node.lineno, name) for name in names if name not in PUBLIC)
        elif isinstance(node, ast.ImportFrom) and node.level > 1:
            yield node.lineno, "." * node.level + (node.module or "")
        elif isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] == "layerkit":
            offered = importlib.import_module(node.module).__all__ if node.module in PUBLIC else ()
            names = (each.name for each in node.names if each.name not in offered)
            yield from ((node.lineno, f"{node.module}.{name}") for name in names)


def private_context_uses(source):
    """The line and the text of each use of a context's member that `Context` does not offer."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and re.search(
            r"(^|[._])(ctx|scope)$", ast.unparse(node.value)
        ):
            is_private = node.attr.startswith("_") or node.attr in ("bound", "node", "session")
            if is_private or node.attr in ("scheduler", "position", "custody"):
                yield node.lineno, ast.unparse(node)


class _SourceContract(Contract):
    modules = fields.ListField(subfield=fields.StringField())

    def check(self, graph, verbose):
        found = [
            f"{path.relative_to(ROOT)}:{line}: {text}"
            for path in sources(self.modules)
            for line, text in type(self).find(path.read_text())
        ]
        return ContractCheck(kept=not found, metadata={"found": found})

    def render_broken_contract(self, check):
        for line in check.metadata["found"]:
            output.print_error(line, bold=False)


class PublicImports(_SourceContract):
    find = private_imports


class PublicContext(_SourceContract):
    find = private_context_uses
