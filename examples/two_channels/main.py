"""`python examples/two_channels/main.py`: a cancellation never overtakes its order."""

from pathlib import Path

import layerkit

STACK = Path(__file__).parent / "stack.yaml"

with layerkit.Node(STACK) as shop, layerkit.Node(STACK, join=shop.address) as customer:
    orders, cancellations = customer.channel("orders"), customer.channel("cancellations")
    orders.ready(10)
    cancellations.ready(10)
    for number in range(1, 6):
        orders.send(number)
        cancellations.send(number)
    for _ in range(5):
        shop.channel("cancellations").receive(10)
    print(*shop.channel("orders").stats()["log"]["entries"], sep="\n")
