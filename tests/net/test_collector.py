import gc

import pytest

from layerkit.net.collector import THRESHOLD, handle_large_read


@pytest.fixture(autouse=True)
def usual():
    before = gc.get_threshold()
    gc.set_threshold(700)
    yield gc.get_threshold()
    gc.set_threshold(*before)


def test_the_threshold_is_raised_for_one_read_even_if_that_fails(usual):
    def fail(data):
        raise ValueError(gc.get_threshold())

    with pytest.raises(ValueError) as caught:
        handle_large_read(fail, b"")
    assert (caught.value.args[0], gc.get_threshold()) == ((THRESHOLD, *usual[1:]), usual)


def test_what_the_application_sets_meanwhile_stays():
    handle_large_read(lambda data: gc.set_threshold(123), b"")
    assert gc.get_threshold()[0] == 123


@pytest.mark.parametrize("own", [0, 50_000])
def test_a_collector_that_is_off_or_slower_already_is_left_alone(own):
    gc.set_threshold(own)
    seen = []
    handle_large_read(lambda data: seen.append(gc.get_threshold()[0]), b"")
    assert seen == [own] == [gc.get_threshold()[0]]
