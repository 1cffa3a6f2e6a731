"""A key-value store that outlives any one process, and a job that only its leader runs.

Run it in three terminals, and type `set colour blue`, `get colour` or `cas colour blue red` in any.
Kill one, the leader included, and start it again: the others go on, and it gets the table back.
"""

import sys
import threading

import layerkit


class Store:
    """Every member applies the same commands in the same order, so all have the same table."""

    def __init__(self):
        self.table = {}

    def apply(self, message):
        """It depends on nothing but the message and the table, and never raises: a command that
        makes no sense gets an answer like any other."""
        match message.payload:
            case ["get", str(key)]:
                return self.table.get(key)
            case ["set", str(key), value]:
                self.table[key] = value
                return "ok"
            case ["cas", str(key), expected, value]:
                if swapped := self.table.get(key) == expected:
                    self.table[key] = value
                return swapped
            case ["tick", int(epoch)]:
                # The fence. A leader that was frozen or cut off may still believe that it leads,
                # but its command is then applied in a later view than the one it was meant for.
                if epoch != message.view.epoch:
                    return None
                self.table["ticks"] = self.table.get("ticks", 0) + 1
                return self.table["ticks"]
        return "say `get KEY`, `set KEY VALUE` or `cas KEY OLD NEW`"

    def snapshot(self):
        return self.table

    def restore(self, snapshot):
        self.table = snapshot


def run_job(channel, stop, period):
    """A job that writes elsewhere passes the epoch along, for that system to refuse older ones."""
    while not stop.wait(period):
        view = channel.view
        if view.leader == channel.address:
            try:
                if count := channel.submit(["tick", view.epoch], timeout=period):
                    print(f"job {count}, in epoch {view.epoch}", flush=True)
            except TimeoutError:
                pass  # It has lost its majority. Whoever leads next will run the job.


def show(view):
    role = f"led by {view.leader}" if view.primary else "waiting for a majority"
    print(f"epoch {view.epoch}: {len(view.members)} members, {role}", flush=True)


def main(join="local:store", period="5"):
    store, stop = Store(), threading.Event()
    with layerkit.open(
        "replicated", join=join, state=store, on_message=store.apply, on_view=show
    ) as channel:
        print(f"this is {channel.address}", flush=True)
        job = threading.Thread(target=run_job, args=[channel, stop, float(period)])
        job.start()
        try:
            for line in sys.stdin:
                try:
                    print(channel.submit(line.split(), timeout=10), flush=True)
                except TimeoutError as error:
                    print(error, flush=True)
        finally:
            stop.set()
            job.join()


if __name__ == "__main__":
    main(*sys.argv[1:])
