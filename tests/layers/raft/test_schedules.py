"""The random search of `schedules`, and the planted bugs that show it can fail."""

import os

import pytest

from layerkit.layers.raft import election, reads, replication, sessions, wire
from tests.layers.raft.schedules import FAULTS, search

IS_SOAK = bool(os.environ.get("LAYERKIT_SOAK"))


@pytest.mark.parametrize("part", range(20 if IS_SOAK else 1))
def test_random_schedules_are_linearizable_and_lose_nothing(part):
    count = 500 if IS_SOAK else 20
    seen = search(range(part * count, (part + 1) * count))
    assert seen["acknowledged"] > 20 * count and seen["leaders"] > 2 * count
    assert all(seen[each] for each in [*FAULTS, "restores", "repeats", "voter_changes"])


def acknowledge_before_the_sync(patch):
    patch.setattr(replication.Following, "_safe_index", lambda self: self._agreed)


def forget_the_vote(patch):
    def grant(self, peer, directory):
        self._server.voted_for = directory
        vote = wire.Vote(self._server.term, False, True)
        self._server.log.write({}, then=lambda: self._server.send(peer, vote))

    patch.setattr(election.Election, "_grant", grant)


def commit_an_older_term_by_counting(patch):
    patch.setattr(replication.Leading, "_may_commit", lambda self, index: True)


def read_without_a_majority(patch):
    patch.setattr(reads.Reads, "_confirmed_round", lambda self: self._leading.round)


def forget_ids(patch):
    patch.setattr(sessions.Sessions, "admit_id", lambda self, id, time: True)


@pytest.mark.parametrize(
    "plant",
    [
        acknowledge_before_the_sync,
        forget_the_vote,
        commit_an_older_term_by_counting,
        read_without_a_majority,
        forget_ids,
    ],
)
def test_a_planted_bug_is_caught(plant, monkeypatch):
    if not IS_SOAK and plant is read_without_a_majority:
        pytest.skip("this search is long, so it is part of `make soak-durable`")
    plant(monkeypatch)
    with pytest.raises(AssertionError):
        search(range(10_000))
