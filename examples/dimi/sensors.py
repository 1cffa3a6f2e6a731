"""Streams sensor readings over loopback to consumers that come, go and move.

A logger reads from start to end. A display comes late, through the logger, and goes early. A
tablet is handed over from the greenhouse's base to the office's, and later travels back offline.
"""

import argparse
import contextlib
import math
import time

import layerkit
from layerkit import dimi

READINGS = 100


def main(period: float) -> None:
    seen: dict[str, list[int]] = {}

    with contextlib.ExitStack() as running:

        def unit(**options) -> layerkit.Channel:
            channel = running.enter_context(layerkit.open("dimi", **options))
            channel.ready(timeout=10)
            return channel

        def consumer(name: str, **options) -> layerkit.Channel:
            numbers = seen[name] = []
            return unit(name=name, on_message=lambda m: numbers.append(m.payload["n"]), **options)

        greenhouse, office = (unit(settings={"mobility.serve": True}) for _ in range(2))
        sensor = unit(name="temperature", settings={"filters.use": "diff"})
        print("the sensor produces", dimi.url(sensor))
        logger = consumer("logger", join=dimi.url(sensor))
        tablet = consumer(
            "tablet", join=dimi.url(sensor), settings={"mobility.base": greenhouse.address}
        )

        for number in range(READINGS):
            celsius = round(21 + 3 * math.sin(number / 10), 2)
            sensor.send({"n": number, "place": "greenhouse, north bed", "celsius": celsius})
            time.sleep(period)
            if number == 15:
                print("a display comes, through", dimi.url(logger))
                display = consumer("display", join=dimi.url(logger))
            elif number == 30:
                print("the tablet moves to the office")
                dimi.move(tablet, office.address)
            elif number == 50:
                print("the tablet goes offline")
                dimi.disconnect(tablet)
            elif number == 65:
                print("the display goes")
                display.close()
            elif number == 80:
                print(f"the tablet is back in the greenhouse, with {len(seen['tablet'])} readings")
                dimi.reconnect(tablet, greenhouse.address)
        sensor.close()  # It waits until every consumer has every reading.

    for name, numbers in seen.items():
        whole = numbers == list(range(numbers[0], numbers[-1] + 1))
        verdict = "none missing" if whole else "some missing"
        print(f"{name}: {len(numbers)} readings, {numbers[0]} to {numbers[-1]}, {verdict}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--period", type=float, default=0.1, help="seconds between readings")
    main(parser.parse_args().period)
