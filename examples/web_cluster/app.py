"""A shop whose workers act as one server, with no broker. From this folder:

    pip install fastapi uvicorn websockets
    uvicorn app:app --workers 3

Open http://127.0.0.1:8000 in a few tabs, and kill a worker by the number that the page shows.
`layerkit members --join local:web-cluster --watch` follows the workers from a terminal.
"""

import asyncio
import contextlib
import os
import sqlite3
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Body, FastAPI, HTTPException, Query, WebSocket, WebSocketDisconnect
from fastapi.responses import FileResponse

import layerkit

JOIN = os.environ.get("SHOP_JOIN", "local:web-cluster")
DATABASE = os.environ.get("SHOP_DATABASE", "shop.sqlite")
#: Visitors on one worker; events that may wait for one of them; characters in a line of chat.
MAX_VISITORS, MAX_WAITING, MAX_LINE = 1000, 256, 500


class Worker:
    """This process's part of the shop."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self.database = database
        self.cache: dict[str, int] = {}
        #: The events that wait for each browser on this worker, and its visitor's name.
        self.visitors: dict[asyncio.Queue, str] = {}
        #: The names of the other workers' visitors, by the worker's address.
        self.elsewhere: dict[str, list[str]] = {}
        self.channel: layerkit.aio.Channel

    def workers(self) -> dict[str, int]:
        """Each worker's process id. Other programs may join too, such as `layerkit run`."""
        members = self.channel.view.members.items()
        return {
            address: meta["pid"]
            for address, meta in members
            if isinstance(meta, dict) and isinstance(meta.get("pid"), int)
        }

    # What the other workers do

    def on_message(self, message: layerkit.Message) -> None:
        if message.topic == "chat" and isinstance(message.payload, dict):
            self.tell_browsers(message.payload | {"kind": "chat"})
        elif message.topic == "visitors" and isinstance(message.payload, list):
            self.elsewhere[message.source] = message.payload
            self.show_who_is_online()

    def on_request(self, message: layerkit.Message) -> None:
        self.forget(message.payload)

    def on_view(self, view: layerkit.View) -> None:
        for address in view.left:
            self.elsewhere.pop(address, None)
        self.cache.clear()  # A worker that was out of reach may have changed a price unheard.
        self.show_who_is_online()

    # Broadcast, and who is online

    async def say(self, name: str, text: str) -> None:
        event = {"kind": "chat", "name": name, "text": text[:MAX_LINE], "worker": os.getpid()}
        self.tell_browsers(event)  # A sender does not receive its own messages.
        if self.channel.peers:  # Or it would wait for the next worker, and be old news by then.
            await self.channel.send(event, topic="chat")

    async def visitors_changed(self) -> None:
        """The list is retained, so that a worker which starts later has it too."""
        self.show_who_is_online()
        names = list(self.visitors.values())
        await self.channel.send(names, topic="visitors", key="visitors", retain=True)

    def show_who_is_online(self) -> None:
        names = {**self.elsewhere, self.channel.address: list(self.visitors.values())}
        workers = [
            {"pid": pid, "visitors": names.get(address, [])}
            for address, pid in self.workers().items()
        ]
        self.tell_browsers({"kind": "online", "worker": os.getpid(), "workers": workers})

    def tell_browsers(self, event: dict) -> None:
        """One that has fallen far behind is sent None, which ends its connection."""
        for waiting in self.visitors:
            if waiting.qsize() <= MAX_WAITING:
                waiting.put_nowait(event if waiting.qsize() < MAX_WAITING else None)

    # The cache

    def price(self, item: str) -> dict:
        """Nothing is awaited between reading and caching, so no invalidation can slip between."""
        cached = item in self.cache
        if not cached:
            query = "SELECT cents FROM prices WHERE item = ?"
            if (row := self.database.execute(query, [item]).fetchone()) is None:
                raise HTTPException(404, "the shop has no such item")
            self.cache[item] = row[0]
        return {"cents": self.cache[item], "cached": cached, "worker": os.getpid()}

    async def set_price(self, item: str, cents: int) -> dict:
        """`gather` waits until every worker has forgotten the old price, where `send` would not."""
        update = "UPDATE prices SET cents = ? WHERE item = ?"
        if not self.database.execute(update, [cents, item]).rowcount:
            raise HTTPException(404, "the shop has no such item")
        self.forget(item)
        answers = await self.channel.gather(item, timeout=2)
        answers = {address: answers[address] for address in answers.keys() & self.workers().keys()}
        silent = [address for address, answer in answers.items() if isinstance(answer, Exception)]
        return {"invalidated": 1 + len(answers) - len(silent), "unconfirmed": silent}

    def forget(self, item: str) -> None:
        self.cache.pop(item, None)
        self.tell_browsers({"kind": "price", "item": item})


@contextlib.asynccontextmanager
async def lifespan(app: FastAPI):
    with contextlib.closing(sqlite3.connect(DATABASE, isolation_level=None)) as database:
        database.execute("CREATE TABLE IF NOT EXISTS prices (item PRIMARY KEY, cents)")
        database.execute("INSERT OR IGNORE INTO prices VALUES ('coffee', 250), ('tea', 200)")
        worker = app.state.worker = Worker(database)
        async with layerkit.aio.open(
            "cluster",
            join=JOIN,
            meta={"pid": os.getpid()},
            on_message=worker.on_message,
            on_request=worker.on_request,
            on_view=worker.on_view,
        ) as worker.channel:
            await worker.channel.ready(timeout=20)
            yield


app = FastAPI(lifespan=lifespan)


@app.get("/")
async def page() -> FileResponse:
    return FileResponse(Path(__file__).with_name("index.html"))


@app.get("/prices/{item}")
async def price(item: str) -> dict:
    return app.state.worker.price(item)


@app.put("/prices/{item}")
async def set_price(item: str, cents: Annotated[int, Body(embed=True, ge=0, le=10**6)]) -> dict:
    return await app.state.worker.set_price(item, cents)


@app.websocket("/live")
async def live(socket: WebSocket, name: Annotated[str, Query(min_length=1, max_length=32)]) -> None:
    async def write() -> None:
        with contextlib.suppress(WebSocketDisconnect, RuntimeError):  # The browser has gone.
            while (event := await waiting.get()) is not None:
                await socket.send_json(event)
            await socket.close(reason="too far behind")

    worker, waiting, host = app.state.worker, asyncio.Queue(), socket.headers["host"]
    is_foreign = urlsplit(socket.headers.get("origin", f"//{host}")).netloc != host
    if is_foreign or len(worker.visitors) >= MAX_VISITORS:
        await socket.close()
        return
    await socket.accept()
    worker.visitors[waiting] = name
    writer = asyncio.create_task(write())
    try:
        await worker.visitors_changed()
        async for text in socket.iter_text():
            await worker.say(name, text)
    finally:
        writer.cancel()
        del worker.visitors[waiting]
        await worker.visitors_changed()
