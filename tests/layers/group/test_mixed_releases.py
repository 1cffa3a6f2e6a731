"""The first release that had groups, taken from git history, shares a group with today's code."""

import itertools

import pytest

from tests.layers.group.released_member import Members
from tests.layers.group.schedules import UDP
from tests.support import eventually
from tests.survival.releases import BAD_DROPS, BAD_NOTICES, SECOND, old_and_new

OVER_UDP = ["state-transfer", "primary", "uniform", "total", "loopback", "group", *UDP]
names = itertools.count()


@pytest.fixture(scope="module")
def versions(tmp_path_factory):
    with old_and_new(SECOND, tmp_path_factory.mktemp("release"), Members()) as found:
        yield found


class Group:
    def __init__(self, versions, stack):
        self._versions, self._stack = versions, stack
        #: The version and the address of each member, oldest first.
        self.members = {}

    def call(self, name, method, *arguments):
        return getattr(self._versions[self.members[name][0]], method)(name, *arguments)

    def start(self, *versions, **settings):
        for version in versions:
            options = {"join": [each for _, each in self.members.values()], "settings": settings}
            address = self._versions[version].open(name := next(names), self._stack, options)
            self.members[name] = version, address

    def close(self, name):
        left = self.call(name, "close")
        del self.members[name]
        return left

    def agree(self):
        """Each member writes. Returns the epoch, which like all that they apply is the same."""

        def all_say(method):
            return [self.call(name, method) for name in self.members]

        eventually(lambda: {each["size"] for each in all_say("view")} == {len(self.members)}, 30)
        all_say("ready")
        for name in self.members:
            # `group` has no order between senders, so each word must arrive before the next.
            self.call(name, "submit", word := f"from {name}")
            eventually(lambda w=word: all(w in dict(each[-1:]) for each in all_say("entries")))
        last = -len(self.members) if self._stack == "group" else 0
        entries = [each[last:] for each in all_say("entries")]
        same = sorted if self._stack == "group" else list
        assert all(same(each) == same(entries[0]) for each in entries)
        first, *others = all_say("view")
        assert others == [first] * len(others)
        return first["epoch"]

    def trouble(self):
        found = {each for name in self.members for each in self.call(name, "trouble")}
        return found & (BAD_NOTICES | BAD_DROPS)


@pytest.fixture
def group(versions, stack):
    yield (group := Group(versions, stack))
    for name in list(group.members):
        group.close(name)


@pytest.mark.parametrize("stack", ["group", "replicated", OVER_UDP], ids=["group", "tcp", "udp"])
def test_a_rolling_upgrade_and_its_rollback(group):
    group.start("old", "old", "old")
    epochs = [group.agree()]
    for version in ["new"] * 3 + ["old"] * 3:
        group.start(version)
        epochs.append(group.agree())
        assert not group.trouble()
        assert group.close(next(iter(group.members))) == 0
        epochs.append(group.agree())
    assert epochs == sorted(set(epochs))


@pytest.mark.parametrize("stack", ["replicated"])
@pytest.mark.parametrize("resets", [0, 1], ids=["old resets", "new resets"])
def test_they_found_a_group_together_and_reset_it_together(group, resets):
    group.start("old", "new", "old", "new", **{"primary.expect": 4})
    before, (*survivors, third, fourth) = group.agree(), group.members
    group.close(third)
    group.close(fourth)  # Two are no majority of the four expected.
    eventually(lambda: all(group.call(each, "view")["size"] == 2 for each in survivors))
    assert group.call(survivors[resets], "view")["leader"] is None
    group.call(survivors[resets], "reset")
    assert group.agree() > before
    group.start("new", "old", **{"primary.expect": 4})
    group.agree()
    assert (len(group.call(survivors[0], "entries")), group.trouble()) == (10, set())


@pytest.mark.parametrize("stack", ["replicated"])
@pytest.mark.parametrize("clock", [True, False])
def test_a_released_node_joins_a_new_group_whose_epoch_falls_only_if_it_is_from_the_clock(
    group, clock
):
    group.start("new", "new", "new", **{"primary.clock": clock})
    before = group.agree()
    group.start("old")
    assert (group.agree() < before, group.trouble()) == (clock, {"Mismatch"} if clock else set())
    group.close(list(group.members)[-1])
    assert group.agree() > before
