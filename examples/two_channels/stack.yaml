# Two channels over one socket. They share one `fifo` session, so they also share one order,
# though the link below it loses and reorders packets. `log` is shared so that it sees both.
stacks:
  ordered:
    - log.py:Log: {session: log, sharing: global}
    - fifo: {session: order, sharing: global}
    - drop: {probability: 10%}
    - reorder: {probability: 30%}
    - udp: {session: socket, sharing: global}
channels:
  orders: {stack: ordered}
  cancellations: {stack: ordered}
