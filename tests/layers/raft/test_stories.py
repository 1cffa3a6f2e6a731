"""What `durable` promises, one simulated story each."""

import pytest

import layerkit
from layerkit import Message, events, notices
from layerkit.events import ListVoters, RemoveVoter, SetVoterCount
from layerkit.frontends.monitor.status import status_of
from layerkit.layers.raft import sessions
from layerkit.sim import Simulation
from tests.layers.raft.support import Group, Journal

# Commands


def test_all_that_was_acknowledged_survives_a_power_cut_of_every_machine():
    group = Group(snapshot_after=1000).start()
    assert [group["abc"[n % 3]].submit(n) for n in range(30)] == list(range(1, 31))
    epoch = group["a"].view.epoch
    group.crash("abc")
    group.start()
    for name in "abc":  # `ready` alone brings the state, of which the snapshot has the most.
        assert group.states[name].payloads == list(range(30))
        assert group.states[name].restores == 1 and len(group.states[name].messages) < 10
    assert group["a"].view.epoch > epoch


def test_sends_arrive_once_and_in_order_across_a_change_of_leader():
    group = Group().start()
    sender = group.followers[0]
    for number in range(3000):
        group[sender].send(number)
        if number % 100 == 0:
            group.sim.run(0.003)
        if number == 1500:
            group.crash(group.leader)
    group[sender].close(30)
    group.sim.run(10)
    assert group[sender].left == 0
    assert group.states[sender].payloads == list(range(3000))


def test_a_command_with_an_id_gets_its_first_outcome_from_any_member_after_a_restart():
    group = Group(snapshot_after=500).start()
    assert group["a"].submit("x", id="first") == group["b"].submit("other", id="first") == 1
    with pytest.raises(layerkit.Rejected, match=r"^not that$"):
        group["a"].submit("no", id="refused")
    for number in range(10):
        group["a"].submit(number)
    group.crash("abc")
    assert group.start()["c"].submit("x", id="first") == 1
    with pytest.raises(layerkit.Rejected, match=r"^not that$"):
        group["c"].submit("yes", id="refused")
    assert group.payloads("b") == ["x", *range(10)]


def test_the_result_of_an_id_is_kept_as_it_was_returned():
    class Sharing(Journal):
        def apply(self, message):
            super().apply(message)
            return self.payloads

    channel = Group("a", 1).open("a", state=Sharing())
    futures = [channel.start(events.Submit(Message(n), id=id)) for n, id in enumerate("xyx")]
    assert futures[2].result() == [0]


def test_an_id_is_forgotten_after_a_day():
    group = Group("a", 1).start("a")
    group["a"].submit("x", id="i")
    group.sim.step_clock(group["a"], sessions.ID_SECONDS - 60)
    assert group["a"].submit("x", id="i") == 1
    group.sim.step_clock(group["a"], 120)
    assert group["a"].submit("x", id="i") == 2


@pytest.mark.parametrize("id", ["", 7, "x" * 256, "\ud800"])
def test_a_bad_id_is_refused(id):
    with pytest.raises(layerkit.PayloadError, match="`id`"):
        Group("a", 1).open("a").submit(1, id=id)


def test_other_stacks_refuse_id_and_sync():
    channel = Simulation().open("replicated", settings={"primary.expect": 1})
    with pytest.raises(layerkit.ConfigError, match="use the stack `durable`"):
        channel.submit(1, id="x")
    with pytest.raises(layerkit.ConfigError, match="use the stack `durable`"):
        channel.sync()


def test_a_member_whose_session_was_forgotten_begins_another(monkeypatch):
    monkeypatch.setattr(sessions, "MAX_SESSIONS", 1)
    group = Group().start()
    assert [group["ab"[n % 2]].submit(n) for n in range(6)] == [1, 2, 3, 4, 5, 6]


def test_time_never_goes_back_and_is_the_same_on_every_replica():
    group = Group().start()
    group["a"].submit(1)
    group.sim.step_clock(group[group.leader], -500)
    group["a"].submit(2)
    assert all(group.payloads(name) == [1, 2] for name in "abc")
    ((first, second),) = {tuple(m.time for m in s.messages) for s in group.states.values()}
    assert first == second > 1e9 and Message().time is None


def test_an_exception_ends_the_channel_and_a_mended_program_replays_the_entry():
    class Mended(Journal):
        def apply(self, message):
            self.payloads.append(message.payload)

    group = Group("a", 1).start("a")
    for payload in (1, "boom", 2):
        group["a"].send(payload)
    group.sim.run(1)
    assert group.states["a"].payloads == [1]
    with pytest.raises(layerkit.LayerkitError, match=r"entry \d+ \('boom'\) with KeyError"):
        group["a"].submit(3)
    group.crash("a")
    group.open("a", state=Mended()).ready()
    assert group.states["a"].payloads == [1, "boom", 2]


def test_a_command_that_timed_out_with_no_leader_is_never_sent():
    group = Group().start()
    group.crash("bc")
    group.sim.run(10)
    with pytest.raises(TimeoutError):
        group["a"].submit("late", timeout=1)
    with pytest.raises(TimeoutError, match="1 of the 3 voters can be reached"):
        group["a"].ready(1)
    assert any(isinstance(each, notices.NoPrimary) for each in group["a"].notices())
    assert group.start("bc").payloads("a") == []


def test_requests_and_messages_to_one_member_are_no_commands():
    group = Group().start()
    group["b"].on(events.IncomingRequest, lambda call: call.message.payload * 2)
    assert group["a"].request(4, to="b:1") == 8
    group["a"].send("only b", to="b:1")
    group.sim.run(1)
    assert (group.payloads("b"), group.payloads("c")) == (["only b"], [])


# Leaders


def test_a_leader_that_is_cut_off_serves_no_read_and_steps_down():
    group = Group().start()
    old, other = group.leader, group.followers[0]
    group.sim.partition([group[old]])
    with pytest.raises(TimeoutError):
        group[old].sync(timeout=3)
    assert group[other].submit("x") == 1
    assert group[old].view.leader is None and not group[old].view.primary
    group.sim.heal()
    assert group.payloads(old) == ["x"]


def test_a_follower_that_was_cut_off_does_not_depose_the_leader():
    group = Group().start()
    before = group["a"].view
    group.sim.partition([group[group.followers[0]]])
    group.sim.run(10)
    group.sim.heal()
    group.sim.run(10)
    assert {(c.view.epoch, c.view.leader) for c in group.channels.values()} == {
        (before.epoch, before.leader)
    }


def test_a_leader_that_closes_hands_over():
    group = Group().start()
    leader, other, began = group.leader, group.followers[0], group.sim.now
    group[leader].close()
    group.sim.run(0.003)
    assert "candidate" in [group.raft(name)["role"] for name in "abc" if name != leader]
    assert group[other].submit("x") == 1 and group.sim.now - began < 0.05


# Directories


def test_workers_share_one_directory_and_take_it_over():
    group = Group("abcd", 1, snapshot_after=500).start("abcd", data="shared")
    for number, name in enumerate("abc"):
        assert [each for each in group.channels if group.raft(each)["directory"]] == [group.leader]
        for _ in range(5):
            group[name if name in group.channels else group.leader].submit(number)
        group.crash(group.leader)
        group.sim.run(0.3)
    assert group.payloads(group.leader) == [0] * 5 + [1] * 5 + [2] * 5


def test_data_is_needed_and_so_is_voters_beyond_one_machine():
    sim = Simulation()
    with pytest.raises(layerkit.ConfigError, match="data="):
        sim.open("durable")
    with pytest.raises(layerkit.ConfigError, match=r"`raft\.voters` must say"):
        sim.open("durable", data="d", join="b:1")
    sim.open("durable", data="d", join="local:shop").ready()


def test_no_group_is_founded_by_too_few_directories_or_unequal_settings():
    group = Group()
    group.open("a"), group.open("b")
    with pytest.raises(TimeoutError, match="needs 3 empty directories, and 2 have met"):
        group["a"].ready(5)
    group.open("c", settings={"raft.voters": 5})
    with pytest.raises(TimeoutError, match="is 3 here and 5 on a peer"):
        group["a"].ready(5)


@pytest.mark.parametrize("seed", range(5))
def test_more_directories_than_voters_found_one_group(seed):
    group = Group("abcdef", seed=seed).start("abcdef")
    assert len({group.raft(name)["group"] for name in "abcdef"}) == 1
    roles = sorted(each["role"] for each in group["a"].call(ListVoters())["replicas"])
    assert roles == ["standby"] * 3 + ["voter"] * 3


def test_empty_directories_found_nothing_beside_a_survivor():
    group = Group("abcde").start()
    group.crash("bc")
    group.sim.disk("b").wipe()
    for name in "bde":
        group.open(name)
    with pytest.raises(TimeoutError):
        group["d"].ready(15)
    assert {group.raft(name)["group"] for name in "abde"} <= {None, group.raft("a")["group"]}


def test_two_groups_never_merge():
    group = Group("", 1).start("ab")
    group["a"].submit("of a"), group["b"].submit("of b")
    group.crash("b")
    group.open("b", join="a:1").ready()
    group.sim.run(2)
    assert (group.payloads("a"), group.payloads("b")) == (["of a"], ["of b"])
    assert list(group["a"].view.members) == ["a:1"]
    assert any("never merge" in str(each) for each in group["b"].notices())


def test_a_wiped_directory_votes_only_once_an_operator_has_removed_the_old_one():
    group = Group(snapshot_after=500).start()
    for number in range(20):
        group["a"].submit(number)
    old = group.raft("c")["directory"]
    group.crash("c")
    group.sim.disk("c").wipe()
    assert group.start("c").payloads("c") == list(range(20))
    roles = {each["address"]: each["role"] for each in group["c"].call(ListVoters())["replicas"]}
    assert roles == {"a:1": "voter", "b:1": "voter", "c:1": "standby", None: "voter"}
    with pytest.raises(layerkit.Rejected, match="no majority"):
        group["c"].call(RemoveVoter(group.raft("a")["directory"]))
    with pytest.raises(layerkit.Rejected, match="is no voter"):
        group["c"].call(RemoveVoter("nobody"))
    group["c"].call(RemoveVoter(old))
    group.sim.run(1)
    group.crash("a")
    assert group["c"].submit("x") == 21


def test_one_voter_grows_to_three_and_the_leader_removes_itself():
    group = Group(voters=1).start("a").start("bc")
    group["b"].call(SetVoterCount(3))
    group.sim.run(1)
    assert sorted(group.raft("c")["voters"]) == ["a:1", "b:1", "c:1"]
    group["a"].call(RemoveVoter(group.raft("a")["directory"]))
    assert group["a"].submit("x") == 1
    assert group.leader != "a" and sorted(group.raft("a")["voters"]) == ["b:1", "c:1"]


def test_a_failed_disk_ends_its_channel_and_the_others_go_on():
    group = Group().start()
    leader, other = group.leader, group.followers[0]
    group.sim.disk(leader).fill()
    assert group[other].submit("x") == 1
    with pytest.raises(layerkit.StoreError, match="the disk is full"):
        group[leader].submit("y")


# The log and its snapshots


def test_a_replica_that_is_a_little_behind_is_caught_up_from_the_log():
    group = Group(snapshot_after=3400).start()
    behind, leader = group.followers[0], group.leader
    for number in range(22):
        group[leader].submit(number)
    group.crash(behind)
    for number in range(8):
        group[leader].submit(number)
    assert group.raft(leader)["snapshot_index"] > 24
    assert len(group.start(behind).payloads(behind)) == 30 and not group.states[behind].restores


def test_a_snapshot_of_many_chunks_reaches_a_new_replica_while_writes_go_on():
    group = Group("abcd", snapshot_after=100_000).start()
    for _ in range(8):
        group["a"].submit(bytes(500_000))
    group.sim.throttle(group.open("d"), 50e6)
    count = 8
    while not group["d"].is_ready:
        count = group["a"].submit("meanwhile", timeout=0.1)
    assert count > 20 and len(group.payloads("d")) == count and group.states["d"].restores == 1


def test_the_disk_stays_bounded():
    class Counter(Journal):
        def snapshot(self):
            return []

    group = Group("a", 1, snapshot_after=20_000)
    channel, sizes = group.open("a", state=Counter()), []
    for _ in range(100):
        channel.submit(bytes(5000))
        sizes.append(group.sim.disk("a").size)
    assert max(sizes) < 30_000 and group.raft("a")["log_bytes"] < 40_000


def test_without_a_state_the_log_is_kept_until_it_is_full():
    sim, settings = Simulation(), {"raft.max_log": 2000, "raft.snapshot_after": 100}
    channel = sim.open("durable", data="d", settings=settings)
    with pytest.raises(TimeoutError):
        for number in range(100):
            channel.submit(number, timeout=1)
    assert "give `state=`" in str(channel.notices())
    sim.crash(channel)
    (channel := sim.open("durable", data="d", settings=settings)).ready()
    assert [each.payload for each in channel.received] == list(range(number)) != []


def test_a_snapshot_that_could_not_be_read_back_does_not_trim_the_log():
    class Unreadable(Journal):
        def snapshot(self):
            return {(1, 2): 3}

    group = Group("a", 1, snapshot_after=100)
    group.open("a", state=Unreadable()).submit(1)
    group.sim.run(1)
    assert group.raft("a")["snapshot_index"] == 0
    assert "the snapshot is no payload" in str(group["a"].notices()[0])


def test_a_stopped_application_holds_up_no_other_member():
    group = Group()
    group.settings["app.inbox"] = 10
    slow, other = group.start().leader, group.followers[0]
    group.sim.slow(group[slow], float("inf"))
    assert [group[other].submit(n) for n in range(50)][-1] == 50
    assert group[slow].stats()["app"]["inbox"] < 20
    group.sim.slow(group[slow], 0)
    assert group.payloads(slow) == list(range(50))


def test_a_follower_whose_application_has_stopped_keeps_a_bounded_log_and_recovers():
    group = Group(max_log=4000, snapshot_after=1000).start()
    slow, leader = group.followers[0], group.leader
    group.sim.slow(group[slow], float("inf"))
    for number in range(200):
        group[leader].submit(number)
    assert group.raft(slow)["log_bytes"] < 10_000
    group.sim.slow(group[slow], 0)
    assert group.payloads(slow) == list(range(200))


def test_the_monitor_names_the_term_the_leader_and_who_lags():
    group = Group().start()
    leader, slow = group[group.leader], group.followers[0]
    group.sim.disk(slow).slow(5)
    leader.submit(1), leader.submit(2)
    word, sentences = status_of(leader._core, leader.view, list(leader.stats().values()))
    assert (word, sentences) == (
        "ready",
        [
            f"The leader is {leader.address} (this node), in epoch {leader.view.epoch}.",
            "Voters present: 3 of 3, a majority.",
            f"Entries behind: {slow}:1 by 2.",
        ],
    )
