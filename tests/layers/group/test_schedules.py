"""Random faults break no property; and the checks notice bugs that are planted."""

import os

import attrs
import pytest

from layerkit.layers.group import causal, replica, total, uniform
from layerkit.layers.group.primary import donors, log, resigning, voting
from layerkit.layers.group.primary import layer as primary
from layerkit.layers.group.synchrony import change, choice, founding, membership, multicast
from layerkit.notices import Undecodable
from layerkit.testing import Trial, Violation
from tests.layers.group.schedules import STACKS, deployed, is_over_udp, played, theme
from tests.support import SOAK

BATCH = 100 if SOAK else 10
FIRST_SEED = int(os.environ.get("LAYERKIT_FIRST_SCHEDULE", 0))


@pytest.mark.parametrize("batch", range(200 if SOAK else 3))
def test_no_schedule_breaks_a_property(batch):
    for seed in range(FIRST_SEED + BATCH * batch, FIRST_SEED + BATCH * (batch + 1)):
        trial = played(seed)
        try:
            trial.check()
        except Violation as violation:
            pytest.fail(f"{violation}\n{trial.report()}")


@pytest.mark.parametrize("batch", range(50 if SOAK else 1))
def test_no_deployment_breaks_a_property(batch):
    for seed in range(FIRST_SEED + BATCH * batch, FIRST_SEED + BATCH * (batch + 1)):
        try:
            deployed(seed)
        except Violation as violation:
            pytest.fail(f"{violation}\n{Trial._latest.report()}")


def delivers_before_a_majority_holds(patch):
    patch(uniform.Uniform, "_held_by_most", lambda self, sender, members: self._counts[sender])


def counts_the_vote_of_a_restarted_node(patch):
    def by_address(present, *rest):
        names = {name for name, _ in present}
        voters = rest[0].voters if rest[0] else ()
        return original({*present, *(each for each in voters if each[0] in names)}, *rest)

    original = voting._shortfall
    patch(voting, "_shortfall", by_address)


def skips_resubmission(patch):
    def form(self):
        self._log.unconfirmed.clear()
        original(self)

    original = primary.Primary._form
    patch(primary.Primary, "_form", form)


def lets_a_minority_go_on(patch):
    original = voting._shortfall
    patch(
        voting,
        "_shortfall",
        lambda present, last, *rest: None if last else original(present, last, *rest),
    )


def forgets_the_tail(patch):
    patch(log.Log, "deliver_tail", lambda self, length: self.tail.clear())


def transfers_no_numbers_with_the_state(patch):
    original = log.Log.adopt
    patch(
        log.Log,
        "adopt",
        lambda self, base, tail: original(self, attrs.evolve(base, numbers=[]), tail),
    )


def ends_a_view_without_its_cut(patch):
    def install(self, event, awaited):
        delivered = [each.delivered for each in self.streams.all]
        original(self, attrs.evolve(event, cuts={self.streams.view: delivered}), awaited)

    original = multicast.Multicast.install
    patch(multicast.Multicast, "install", install)


def orders_by_arrival(patch):
    patch(total.Total, "receive", lambda self, event, ctx: None)


def waits_for_no_cause(patch):
    def stamp(self, event, ctx):
        if event.to is None and not event.is_control:
            event.push((self._epoch, [0] * len(self._delivered)))

    patch(causal.Causal, "stamp", stamp)


def leads_wherever_it_stands(patch):
    def show(self, members, epoch, leader):
        original(self, members, epoch, leader and self._own[0])

    original = primary.Primary._show
    patch(primary.Primary, "_show", show)


def never_installs_a_merge(patch):
    def install(self):
        if len({each.view for each in self._promises.values() if each.view >> 32}) < 2:
            original(self)

    original = change.Ballot._install
    patch(change.Ballot, "_install", install)


REPLICATED, GROUP, CAUSAL, TOTAL = (STACKS[place] for place in (0, 6, 7, 8))
#: Each bug, a stack that it breaks, the property that shows it, and the seed to search from.
BUGS = [
    (delivers_before_a_majority_holds, REPLICATED, "equal replicas", 87),
    (counts_the_vote_of_a_restarted_node, REPLICATED, "prefix of the primary", 54),
    (skips_resubmission, REPLICATED, "exactly once", 16),
    (lets_a_minority_go_on, REPLICATED, "chain of primaries", 16),
    (forgets_the_tail, REPLICATED, "exactly once", 450),
    (transfers_no_numbers_with_the_state, REPLICATED, "exactly once", 36),
    (ends_a_view_without_its_cut, GROUP, "virtual synchrony", 11),
    (orders_by_arrival, TOTAL, "total order", 0),
    (waits_for_no_cause, CAUSAL, "causal order", 4),
    (leads_wherever_it_stands, REPLICATED, "one leader an epoch", 0),
    (never_installs_a_merge, GROUP, "settling", 8),
]


@pytest.mark.parametrize(
    ("bug", "stack", "shown_by", "first"), BUGS, ids=[b[0].__name__ for b in BUGS]
)
def test_a_planted_bug_is_caught(bug, stack, shown_by, first, monkeypatch):
    bug(monkeypatch.setattr)
    for seed in range(first, first + 500):
        try:
            played(seed, stack).check()
        except Violation as violation:
            if shown_by in violation.broken:
                return
    pytest.fail("no schedule showed it")


def founds_before_its_contacts_answer(patch):
    patch(founding.ContactSurvey, "awaited", lambda self, *rest: [])


def knows_no_group_from_another(patch):
    original = voting._with_identity
    patch(voting, "_with_identity", lambda *given: attrs.evolve(original(*given), origin=None))


def holds_control_events(patch):
    patch(multicast.Multicast, "review_holds", lambda self: None)


def decides_by_its_own_expect(patch):
    def decide(self, reports):
        original(self, {e: attrs.evolve(reports[e], expect=self.expect) for e in reports})

    original = primary.Primary._decide
    patch(primary.Primary, "_decide", decide)


def starts_its_epochs_from_zero(patch):
    patch(voting, "_from_the_clock", lambda decision, reports: decision)


def goes_on_from_its_own_epoch_after_a_reset(patch):
    original = voting._from_the_clock
    patch(voting, "_from_the_clock", lambda new, rest: new if new.offset else original(new, rest))
    patch(membership, "LEAP", 0)


def votes_before_its_restore_returns(patch):
    def adopt(self):
        original(self)
        self._restored()
        self._advance()

    original = primary.Primary._adopt
    patch(primary.Primary, "_adopt", adopt)


def asks_one_donor_twice(patch):
    patch(donors, "_candidates", lambda decision, reports: decision.current[-1:])
    patch(donors, "PAUSES", (0,))


def gives_up_while_others_have_the_state(patch):
    def decide(self, reports):
        original(self, reports)
        if self._standing.failed and "latest state" in (self._vote.decision.obstacle or ""):
            self._end("its callback failed, and no member has a state to give it")

    original = primary.Primary._decide
    patch(primary.Primary, "_decide", decide)


def prefers_the_larger_view_to_the_primary(patch):
    patch(choice, "VOTER_WEIGHT", 0)


def closes_without_awaiting_an_answer(patch):
    patch(resigning.Resigning, "hold_close", lambda self, seconds: None)


def skips_what_its_codec_refuses(patch):
    def lose_state(self, ctx, for_good=False):
        if not any(isinstance(each, Undecodable) for each in ctx.bound.board.take()):
            original(self, ctx, for_good)

    original = replica.Replica._lose_state
    patch(replica.Replica, "_lose_state", lose_state)


#: Each bug, the property that shows it, and the theme of the schedules that are searched for it.
DEPLOYMENT_BUGS = [
    (founds_before_its_contacts_answer, "one history", "surge"),
    (knows_no_group_from_another, "one history", "rival"),
    (holds_control_events, "joining", "busy-join"),
    (decides_by_its_own_expect, "same voters", "reconfigure"),
    (starts_its_epochs_from_zero, "rising fence", "bad-codec"),
    (goes_on_from_its_own_epoch_after_a_reset, "rising fence", "bad-codec"),
    (votes_before_its_restore_returns, "sound replicas", "bad-restore"),
    (asks_one_donor_twice, "settling", "bad-snapshot"),
    (gives_up_while_others_have_the_state, "sound replicas", "raise-apart"),
    (prefers_the_larger_view_to_the_primary, "healthy primary", "firewall"),
    (closes_without_awaiting_an_answer, "healthy primary", "surge"),
    (skips_what_its_codec_refuses, "equal replicas", "bad-codec"),
]


@pytest.mark.parametrize(
    ("bug", "shown_by", "kind"), DEPLOYMENT_BUGS, ids=[b[0].__name__ for b in DEPLOYMENT_BUGS]
)
def test_a_planted_bug_is_caught_in_a_deployment(bug, shown_by, kind, monkeypatch):
    bug(monkeypatch.setattr)
    needs_udp = bug is closes_without_awaiting_an_answer
    seeds = (each for each in range(2000) if is_over_udp(each) or not needs_udp)
    for seed in (each for each in seeds if theme(each) == kind):
        try:
            deployed(seed)
        except Violation as violation:
            if shown_by in violation.broken:
                return
    pytest.fail("no schedule showed it")


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(5005, id="a dead coordinator's higher ballot does not mask the next"),
        pytest.param(5914, id="members meet outside the primary with different parts of its tail"),
    ],
)
def test_rare_schedules(seed):
    played(seed).check()
