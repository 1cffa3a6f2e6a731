"""The rows "fork", "signals" and "a guest in the process"."""

import os
import subprocess
import sys
import threading
import warnings
from unittest import mock

import pytest

import layerkit
from layerkit.kernel import errors
from tests.faults.apis import APIS
from tests.faults.profiles import PROFILES
from tests.support import ROOT, SOAK, eventually, free_address

STACKS = [profile.stack for profile in PROFILES]
EVERY_API = ",".join(APIS)


def program(name, api="blocking", *arguments):
    """Run one of `host_programs`, on these APIs in turn, and return what it logged."""
    command = [sys.executable, "-m", "tests.faults.host_programs", name, api, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=150)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done.stderr


def test_fork_the_child_holds_and_can_use_nothing_and_the_parent_goes_on():
    program("fork", EVERY_API, *STACKS)


def test_fork_the_child_exits():
    assert program("fork_and_exit") == ""


def test_fork_while_the_node_opens_sockets():
    program("fork_while_dialling")


def test_fork_a_process_that_ends_normally_flushes_however_it_was_started():
    methods = ["fork", "forkserver", "spawn"] if SOAK else ["fork"]
    arrived = []
    with layerkit.open("tcp", on_message=lambda message: arrived.append(message.payload)) as peer:
        assert "messages left" not in program(
            "end_without_closing", EVERY_API, peer.address, *methods
        )
        expected = {f"{api} {way}" for api in APIS for way in (*methods, "main")} | {
            "blocking thread"
        }
        eventually(lambda: set(arrived) == expected)


def test_fork_a_process_that_cannot_flush_says_so():
    said = program("end_with_nobody_there", EVERY_API, free_address())
    assert said.count("the program ended with 1 messages left") == len(APIS)


def test_signals_close_returns_at_whichever_line_they_land():
    program("signal_at_every_line")


def test_signals_close_returns_though_the_interrupted_code_holds_the_log():
    program("signal_inside_the_log", "blocking", free_address())


def test_signals_close_flushes_every_stack():
    program("signal_on_every_stack", EVERY_API, *STACKS)


def test_signals_that_exit_are_not_taken_for_a_callbacks_error():
    program("signal_exits_inside_a_callback", "aio")


def test_guest_changes_nothing_of_its_host(tmp_path):
    (tmp_path / "beside.py").write_text("import layerkit\nclass Plain(layerkit.Layer): pass\n")
    (tmp_path / "own.py").write_text("from beside import Plain\n")
    program("guest", EVERY_API, tmp_path / "own.py", *STACKS)


def test_guest_reads_yaml_without_touching_warnings(tmp_path):
    (path := tmp_path / "anchors.yaml").write_text("layers: [&a meter, &a tcp]\n")
    with (
        warnings.catch_warnings(action="error"),
        mock.patch.object(warnings, "catch_warnings", side_effect=AssertionError),
    ):
        layerkit.sim.Simulation().open(path)


def test_guest_threads_that_load_one_layer_file_see_all_of_it(tmp_path):
    text = "import time, layerkit\ntime.sleep(0.05)\nclass Slow(layerkit.Layer): pass\n"
    (path := tmp_path / "slow.py").write_text(text)
    opened, before = [], list(sys.path)

    def load():
        opened.append(layerkit.sim.Simulation().open([f"{path}:Slow", "tcp"]))

    threads = [threading.Thread(target=load) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert (len(opened), sys.path) == (3, before)


def test_guest_without_a_loop():
    with pytest.raises(layerkit.LoopError, match="running loop"):
        layerkit.aio.open("tcp")


def test_guest_errors_are_public():
    kinds = [each for each in vars(errors).values() if isinstance(each, type)]
    ours = {kind.__name__ for kind in kinds if issubclass(kind, layerkit.LayerkitError)}
    assert {"ListenError", "FilterError"} < ours <= set(layerkit.__all__)


@pytest.mark.skipif(not SOAK, reason="mypy takes long")
def test_guest_misspelt_names_fail_the_type_check(tmp_path):
    code = "import layerkit\nlayerkit.ListenError, layerkit.open\nlayerkit.opne"
    command = [sys.executable, "-m", "mypy", "--config-file", os.devnull, "--follow-imports=silent"]
    command += ["--cache-dir", tmp_path, "-c", code]
    said = subprocess.run(command, capture_output=True, text=True, cwd=ROOT).stdout
    assert "Found 1 error" in said
    assert 'has no attribute "opne"' in said
