"""The manual's samples run, its commands parse, and its links lead somewhere.

A page's Python blocks run as one script. A block that starts with `# name.py` or `# name.yaml`
is saved under that name first.
"""

import os
import re
import shlex
import subprocess
import sys

import click
import pytest

from layerkit.api import node
from layerkit.cli import COMMANDS, main
from layerkit.config import loading
from layerkit.config.problems import Problems
from layerkit.lab.scenario import ScenarioFile
from layerkit.properties import KNOWN
from tests.support import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@every_page
def test_samples(page, tmp_path):
    script = []
    for language in ("python", "yaml", "xml"):
        for number, text in enumerate(blocks(page, language)):
            named = re.match(r"# (\S+\.(?:py|yaml))\n", text)
            if language == "python" and not named:
                script.append(text)
            else:
                (tmp_path / (named[1] if named else f"{number}.{language}")).write_text(text)
    for path in [*tmp_path.glob("*.yaml"), *tmp_path.glob("*.xml")]:
        if re.search(r"^groups:", path.read_text(), re.MULTILINE):
            assert ScenarioFile(path).cases
            continue
        document = loading.load(path, problems := Problems())
        node.plan(document, document.channels, {}, problems)
        assert (problems.errors, problems.warnings) == ({}, {})
    if script:
        (tmp_path / "page.py").write_text("\n".join(script))
        environment = os.environ | {"TMPDIR": str(tmp_path)}  # Where `local:` meets.
        command = [sys.executable, "page.py"]
        done = subprocess.run(
            command,
            cwd=tmp_path,
            env=environment,
            input=b"hello\n",
            capture_output=True,
            timeout=120,
        )
        assert done.returncode == 0, done.stderr.decode()


def test_the_table_of_properties_has_each_with_its_meaning():
    page = (ROOT / "docs/composing.md").read_text()
    assert [k for k, each in KNOWN.items() if f"| `{k}` | {each.meaning} |" not in page] == []


def test_the_signing_layer_in_the_manual_is_the_example():
    source = (ROOT / "examples/signing/layerkit_signing.py").read_text().split("\n\n", 1)[1]
    assert source in (ROOT / "docs/composing.md").read_text()


@every_page
def test_commands(page):
    for text in blocks(page, "sh"):
        for line in re.findall(
            r"(?:^|[|/] ?)layerkit (.*)", text.replace("\\\n", " "), re.MULTILINE
        ):
            name, *arguments = shlex.split(re.split(r" [|<>&]", line)[0], comments=True)
            assert name in COMMANDS
            main.get_command(click.Context(main), name).make_context(name, list(arguments))
            for path in arguments:
                assert not re.fullmatch(r"examples/[^:]+", path) or (ROOT / path).exists()


@every_page
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
