import json
import runpy
import shlex

import pytest
from click.testing import CliRunner

from layerkit.cli import sweep
from layerkit.lab.scenario import ScenarioFile
from layerkit.lab.sweep import grid
from tests.support import ROOT

FOLDER = ROOT / "docs/figures"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.json")), ids=lambda path: path.stem)
def test_the_kept_runs_are_those_that_their_command_measures(path):
    kept = json.loads(path.read_text())
    arguments = [*shlex.split(kept["command"])[2:], "--out", "unused"]
    given = sweep.command.make_context("sweep", arguments).params
    vary = {key: grid.read_values(key, text) for key, text in given["vary"].items()}
    file = ScenarioFile(ROOT / given["scenario"], given["settings"], vary)
    cases = [each for each in file.cases if each.variant in (given["variants"] or [each.variant])]
    seeds = range(1, given["seeds"] + 1) if given["seeds"] else file.seeds
    keys = [[run["variant"], run["settings"], run["seed"]] for run in kept["runs"]]
    assert sorted(json.dumps(each, sort_keys=True) for each in keys) == sorted(
        job.key for job in grid.jobs(cases, seeds)
    )


def test_every_figure_is_redrawn(tmp_path):
    main = runpy.run_path(str(FOLDER / "draw.py"))["main"]
    assert CliRunner().invoke(main, ["--out", str(tmp_path)], catch_exceptions=False).exit_code == 0
    drawn = sorted(tmp_path.iterdir())
    assert [each.name for each in drawn] == sorted(each.name for each in FOLDER.glob("*.png"))
    assert all(each.read_bytes().startswith(b"\x89PNG") for each in drawn)
