"""One real member and its client: `python -m tests.layers.raft.worker FOLDER DIRECTORY NAME`.

It notes the start and the end of each operation in `FOLDER/NAME.history`. When `FOLDER/stop`
appears it stops, and at `FOLDER/report` it writes all that it has applied to `FOLDER/NAME.applied`.
"""

import itertools
import json
import random
import sys
import time
from pathlib import Path

import layerkit

#: Seconds for which one register is in use. That keeps the history of each short.
KEY_SECONDS = 2


class Registers:
    def __init__(self):
        self.values, self.applied = {}, []

    def apply(self, message):
        name, key = message.payload
        self.applied.append(name)
        before, self.values[key] = self.values.get(key), name
        return before

    def snapshot(self):
        return [self.values, self.applied]

    def restore(self, snapshot):
        self.values, self.applied = snapshot


def main(folder, directory, name):
    def note(*fields):
        print(json.dumps(fields), file=history, flush=True)

    state, settings = Registers(), {"raft.voters": 3, "raft.snapshot_after": "20kB"}
    options = {"join": f"dir:{folder / 'meet'}", "data": folder / directory, "settings": settings}
    with (
        layerkit.open("durable", state=state, on_message=state.apply, **options) as channel,
        open(folder / f"{name}.history", "w") as history,
    ):
        channel.ready()
        for number in itertools.count():
            if (folder / "stop").exists():
                break
            id, key = f"{name}-{number}", str(int(time.monotonic() / KEY_SECONDS))
            is_read = random.random() < 0.4
            note("start", id, time.monotonic(), ["read", key] if is_read else ["write", key, id])
            for _ in range(3):
                try:
                    if is_read:
                        channel.sync(timeout=1)
                        output = state.values.get(key)
                    else:
                        output = channel.submit([id, key], id=id, timeout=1)
                except TimeoutError:
                    continue
                note("end", id, time.monotonic(), output)
                break
            time.sleep(random.uniform(0, 0.04))
        (folder / f"{name}.idle").touch()
        while not (folder / "report").exists():
            time.sleep(0.05)
        channel.sync()
        (folder / f"{name}.new").write_text(json.dumps(state.applied))
        (folder / f"{name}.new").rename(folder / f"{name}.applied")
        sys.stdin.read()


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
