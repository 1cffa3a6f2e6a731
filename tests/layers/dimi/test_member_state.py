import pytest

from layerkit.layers.dimi.member_state import ChannelState, Interest, MemberState


def test_a_member_that_outlives_its_root_can_rejoin_but_a_destroyed_one_cannot():
    state = MemberState()
    for step in (ChannelState.LIVE, ChannelState.ROOT_GONE, ChannelState.LIVE):
        state.channel = step
        assert (state.ended, state.root_lost) == (False, step is ChannelState.ROOT_GONE)
    state.channel = ChannelState.DESTROYED
    with pytest.raises(RuntimeError, match="from DESTROYED to LIVE"):
        state.channel = ChannelState.LIVE
    assert state.ended


def test_a_member_does_not_leave_while_it_consumes():
    state = MemberState()
    with pytest.raises(RuntimeError, match="from CONSUMING to LEFT"):
        state.interest = Interest.LEFT
    assert state.interest is Interest.CONSUMING
