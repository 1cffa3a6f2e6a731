"""Calls, indications, holds and work, behind all four APIs."""

import datetime
import threading

import attrs
import pytest

import layerkit
from layerkit import STOP, ChannelClosed, ConfigError, Layer, Message, down, notices
from layerkit.sim import Simulation
from tests.calls.layers import (
    Do,
    Echo,
    Leader,
    News,
    Question,
    Service,
    SlowToOpenAndClose,
    Untaken,
)
from tests.faults.apis import EVERY_API, ON_A_LOOP, on
from tests.support import drops, payloads

STACK = [Service, "tcp"]
everywhere = on(*EVERY_API)


def answered_by(action):
    return Do(lambda call, ctx: call.succeed(action(ctx)))


@everywhere
async def test_a_call_ends_once_with_its_answer_or_its_error(api):
    def twice(call, ctx):
        ctx.after(0.001, lambda: (call.succeed(1), call.succeed(2), call.fail(KeyError())))

    channel = await api.open(STACK)
    assert await api.wait(channel.call(Echo("x"))) == "x"
    assert await api.wait(channel.call(Do(twice))) == 1
    assert await api.result(channel.start(Echo("y"))) == "y"
    with pytest.raises(KeyError, match="given"):
        await api.wait(channel.call(Do(lambda call, ctx: call.fail(KeyError("given")))))
    assert channel.notices() == []
    with pytest.raises(ZeroDivisionError):
        await api.result(channel.start(Do(lambda call, ctx: 1 / 0)))
    assert [type(each) for each in channel.notices()] == [notices.HandlerFailed]
    assert channel.stats()["app"]["calls"] == 0


@everywhere
async def test_the_layer_hears_of_a_timeout_a_cancellation_and_a_close(api):
    def hold(call, ctx):
        call.on_cancel(lambda: errors.append(type(call.error)))

    channel, errors = await api.open(STACK), []
    with pytest.raises(TimeoutError, match=r"the call Do timed out after 0\.01 s"):
        await api.wait(channel.call(Do(hold), timeout=0.01))
    future = channel.start(Do(hold))
    if api.name == "tx":
        future.addErrback(lambda failure: None)
    future.cancel()
    await api.until(lambda: len(errors) == 2)
    pending = channel.start(Do(hold))
    await api.wait(channel.close())
    with pytest.raises(ChannelClosed):
        await api.result(pending)
    assert errors == [TimeoutError, layerkit.Cancelled, ChannelClosed]
    with pytest.raises(ChannelClosed):
        await api.wait(channel.call(Echo(1)))


@everywhere
async def test_a_wrong_call_raises_at_once(api):
    channel = await api.open(STACK)
    with pytest.raises(ConfigError, match="no layer of the channel `default` takes Untaken"):
        await api.wait(channel.call(Untaken(), timeout=None))
    with pytest.raises(TypeError, match="a call is an instance"):
        channel.start(Echo)
    await api.wait(channel.call(used := Echo(1)))
    with pytest.raises(ConfigError, match="has been used"):
        channel.start(used)
    with pytest.raises(ConfigError, match="subclass of Indication or of Call"):
        channel.on(Message, print)
    waits = [lambda t: channel.call(Echo(1), timeout=t), channel.ready, channel.close]
    for wait in waits:
        with pytest.raises(TypeError, match="`timeout` is a number of seconds or None"):
            await api.wait(wait(datetime.timedelta(seconds=1)))
        with pytest.raises(ValueError, match="NaN"):
            await api.wait(wait(float("nan")))
    assert await api.wait(channel.call(Echo("still open"))) == "still open"


def test_a_layer_that_keeps_a_call_and_forgets_to_stop_it_is_told():
    @attrs.define
    class Forgetful(Layer):
        @down(Echo)
        def keep(self, call, ctx):
            pass

    with pytest.raises(ConfigError, match="must return STOP"):
        Simulation().open([Forgetful, "tcp"]).call(Echo(1))


def test_calls_with_equal_fields_are_different_calls():
    for one, other in (Echo(1), Echo(1)), (Untaken(), Untaken()):
        assert (one != other, one == one, len({one, other})) == (True, True, 2)


@everywhere
async def test_calls_keep_their_order_with_sends_that_wait(api):
    reader = await api.open("tcp", on_message=lambda message: None)
    channel = await api.open(STACK, join=reader.address, settings={"tcp.window": "16KiB"})
    await api.wait(channel.ready(10))
    for number in range(0, 120, 3):
        await api.wait(channel.send([number, bytes(20_000)]))
        last = channel.start(Echo(number + 1))
        await api.wait(channel.send(number + 2, to=reader.address))
    await api.result(last)
    await api.wait(channel.call(Echo(120)))
    assert channel.stats()["Service"]["seen"] == list(range(121))


def test_a_call_passes_a_blocked_stack_unless_sends_wait_and_is_withdrawn_if_it_times_out():
    channel = Simulation().open([Service, {"include": "replicated"}])  # It has no majority.
    assert channel.call(Echo(1)) == 1
    channel.send(2)
    with pytest.raises(TimeoutError):
        channel.call(Echo(3), timeout=1)
    assert (channel.stats()["Service"]["seen"], channel.stats()["app"]["backlog"]) == ([1], 1)


@everywhere
async def test_indications_take_their_turn_with_messages(api):
    def tell(ctx):
        for event in News("one"), Message("two"), Leader("three"), News("four"):
            ctx.up(event)

    got, late = [], []
    callbacks = {News: lambda e: got.append(e.text), Leader: lambda e: got.append(e.name)}
    channel = await api.open(STACK, on=callbacks, on_message=lambda m: got.append(m.payload))
    await api.wait(channel.call(answered_by(tell)))
    await api.wait(channel.ready(10))
    assert got == ["first", "one", "two", "three", "four"]
    added = channel.on(Leader, late.append)
    await api.until(lambda: late == [Leader("three")] == [channel.latest(Leader)])
    added.cancel()
    await api.wait(channel.call(answered_by(tell)))
    await api.until(lambda: len(got) == 9)
    assert len(late) == 1


def test_an_indication_that_nobody_takes_is_counted():
    channel = Simulation().open(STACK)
    channel.call(answered_by(lambda ctx: ctx.up(News("unheard"))))
    assert drops(channel) == {"no_handler": 1}


def asking(text):
    def ask(call, ctx):
        (question := Question(text)).on_done(call.end_like)
        ctx.up(question)

    return Do(ask)


@everywhere
async def test_the_application_answers_a_call_that_comes_up(api):
    def answer(question):
        if question.text == "no":
            raise layerkit.Rejected("not that")
        return question.text.upper()

    channel = await api.open(STACK)
    with pytest.raises(layerkit.NoHandler, match="no callback for Question"):
        await api.wait(channel.call(asking("anyone?")))
    channel.on(Question, lambda question: "an older callback")
    channel.on(Question, answer)
    assert await api.wait(channel.call(asking("yes"))) == "YES"
    with pytest.raises(layerkit.Rejected, match="not that"):
        await api.wait(channel.call(asking("no")))
    assert channel.notices() == []


@on(*ON_A_LOOP)
async def test_the_answer_may_come_from_a_coroutine(api):
    async def answer(question):
        await api.sleep(0.001)
        return question.text * 2

    channel = await api.open(STACK, on={Question: answer})
    assert await channel.call(asking("ha")) == "haha"


@everywhere
async def test_a_layer_holds_ready_and_close(api):
    news, settings = [], {"SlowToOpenAndClose.opening": 0.3, "SlowToOpenAndClose.closing": 0.02}
    channel = await api.open([SlowToOpenAndClose, "tcp"], on={News: news.append}, settings=settings)
    with pytest.raises(TimeoutError, match=r"`SlowToOpenAndClose` \(warming up\)"):
        await api.wait(channel.ready(0))
    await api.wait(channel.ready(10))
    assert news == [News("warm")]
    assert await api.close(channel, 10) == 0
    assert channel.stats()["SlowToOpenAndClose"]["handed_over"] == 1

    stuck = await api.open([{SlowToOpenAndClose: {"closing": 60}}, "tcp"])
    assert await api.close(stuck, 0.01) == 1
    assert "(a handover)" in str(stuck.notices()[0])


@pytest.mark.parametrize(("delay", "arrived", "left"), [(0.05, ["last"], 0), (60, [], 1)])
def test_close_waits_for_a_message_that_a_layer_holds_back_or_counts_it(delay, arrived, left):
    @attrs.define
    class Later(Layer):
        holds_back = True
        hides = ()

        @down(Message)
        def hold(self, event, ctx):
            if event.payload == "dropped":
                return ctx.drop(event, "unwanted")
            if event.payload == "last":
                ctx.after(delay, lambda: ctx.down(event))
                return STOP

    sim = Simulation()
    reader = sim.open([Later, "tcp"], listen="a:1")
    writer = sim.open([Later, "tcp"], listen="b:1", join="a:1")
    writer.ready()
    for payload in "last", "passes", "dropped":
        writer.send(payload)
    writer.close()
    sim.run(10)
    assert (payloads(reader), writer.left) == (["passes", *arrived], left)


# Work and threads


@everywhere
async def test_work_runs_apart_and_its_result_comes_back_on_the_node(api):
    def begin(call, ctx):
        def use_context():
            with pytest.raises(layerkit.WrongThread):
                ctx.soon(print)
            with pytest.raises(layerkit.WrongThread):
                call.succeed("from the wrong thread")
            return "done"

        ctx.work(use_context, call.succeed, failed=call.fail)

    channel = await api.open(STACK)
    assert await api.wait(channel.call(Do(begin))) == "done"
    await api.wait(channel.call(answered_by(lambda ctx: ctx.work(lambda: 1 / 0, print))))
    assert await api.close(channel, 10) == 0
    assert "failed on its work: ZeroDivisionError" in str(channel.notices()[0])


def order_of_results(seed, ordered):
    def begin(ctx):
        for number in range(20):
            ctx.work(lambda number=number: number, results.append, ordered)

    sim, results = Simulation(seed), []
    sim.open(STACK).call(answered_by(begin))
    sim.run(1)
    return results


def test_simulated_work_reorders_by_the_seed_unless_it_is_ordered():
    assert order_of_results(1, False) == order_of_results(1, False) != order_of_results(2, False)
    assert sorted(order_of_results(1, False)) == list(range(20)) == order_of_results(1, True)


@on()
async def test_ordered_work_waits_for_a_slower_piece_before_it(api):
    def begin(ctx):
        ctx.work(lambda: second_ran.wait(10) and "first", results.append, ordered=True)
        ctx.work(lambda: second_ran.set() or "second", results.append, ordered=True)

    channel, results, second_ran = await api.open(STACK), [], threading.Event()
    await api.wait(channel.call(answered_by(begin)))
    await api.until(lambda: results == ["first", "second"])


@on()
async def test_threadsafe_is_the_only_way_in_from_another_thread(api):
    def intrude():
        uses = [lambda: ctx.soon(print), lambda: ctx.after(0, print), lambda: ctx.up(News(""))]
        for use in [*uses, lambda: ctx.down(Message()), lambda: ctx.work(print, print)]:
            with pytest.raises(layerkit.WrongThread, match=r"ctx\.threadsafe"):
                use()
        ctx.threadsafe(lambda: threads.append(threading.get_ident()))

    channel, threads = await api.open(STACK), []
    ctx, own = await api.wait(channel.call(answered_by(lambda ctx: (ctx, threading.get_ident()))))
    threading.Thread(target=intrude).start()
    await api.until(lambda: threads == [own], timeout=5)


def test_a_simulated_file_belongs_to_its_simulation(tmp_path):
    def append(ctx):
        ctx.runtime.append_file(str(tmp_path / "file")).write("x")
        return ctx.runtime.read_file(str(tmp_path / "file"), 100)

    for sim in Simulation(), Simulation():
        first, second = sim.open(STACK, listen="a:1"), sim.open(STACK, listen="b:1")
        sizes = [len(each.call(answered_by(append))) for each in (first, second, first)]
        assert (sizes, list(tmp_path.iterdir())) == ([1, 2, 3], [])
