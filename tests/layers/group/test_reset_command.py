"""`layerkit reset`, against members on real sockets."""

import contextlib

import pytest
from click.testing import CliRunner

import layerkit
from layerkit.cli.reset import command
from layerkit.testing import History
from tests.support import cli, eventually, free_address


def test_a_survivor_goes_on_only_when_its_operator_says_so(tmp_path):
    join, state = f"dir:{tmp_path}", History("survivor")
    with contextlib.ExitStack() as stack:
        survivor, *others = (
            stack.enter_context(
                layerkit.open("replicated", join=join, state=each, on_message=each.on_message)
            )
            for each in (state, History("b"), History("c"))
        )
        survivor.submit("before")
        epoch = survivor.view.epoch
        refused = cli("reset", "--join", join, "--yes")
        assert (refused.returncode, survivor.view.epoch) == (1, epoch)
        assert "is in a primary, so nothing was reset" in refused.stderr

        for each in others:
            each.close()
        eventually(lambda: len(survivor.view.members) == 1)
        declined = CliRunner().invoke(command, ["--join", survivor.address], input="n\n")
        assert (declined.exit_code, survivor.view.primary) == (1, False)
        assert f"{survivor.address}: 1 messages applied" in declined.output

        done = cli("reset", "--join", join, "--yes")
        assert done.stdout == f"epoch {survivor.view.epoch}: {survivor.address}\n"
        assert (done.returncode, survivor.submit("after")) == (0, 2)
        assert survivor.view.epoch > epoch
        assert survivor.stats()["primary"]["voters"] == [survivor.address]


@pytest.mark.parametrize(
    ("arguments", "error", "says"),
    [
        (["cluster"], layerkit.ConfigError, "has no `primary`"),
        (["--timeout", "0.2"], layerkit.LayerkitError, "no member answered"),
    ],
)
def test_it_says_why_it_cannot_reset(arguments, error, says):
    with pytest.raises(error, match=says):
        command.main([*arguments, "--join", free_address()], standalone_mode=False)


def test_survivors_that_cannot_reach_each_other_are_not_reset():
    with layerkit.open("replicated") as one, layerkit.open("replicated") as other:
        arguments = ["--yes", "--join", one.address, "--join", other.address]
        with pytest.raises(layerkit.LayerkitError, match="different views"):
            command.main(arguments, standalone_mode=False)
        assert (one.view.primary, other.view.primary) == (False, False)
