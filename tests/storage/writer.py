"""Writes until it is killed, and prints the number of each write once that is confirmed."""

import sys

import attrs

import layerkit


@attrs.define
class Writer(layerkit.Layer):
    def on_open(self, ctx):
        def write():
            number = ctx.store.get("last", 0) + 1
            put = {"last": number, ("entry", number): bytes(number % 7 * 3000)}
            ctx.store.write(put, [("entry", number - 50)], then=lambda: confirmed(number))

        def confirmed(number):
            print(number, flush=True)
            write()

        for _ in range(4):
            write()


if __name__ == "__main__":
    print("opening", flush=True)
    channel = layerkit.open([Writer, "tcp"], data=sys.argv[1])
    try:
        channel.receive()
    except layerkit.StoreError as error:
        sys.exit(str(error))
