layers:
  - every_nth.py:EveryNth: {n: 3}
  - gossip: {fanout: 4}
  - lpbcast
  - semantic: {capacity: 64kB}
  - tcp
