# Messages over many hops, among nodes that each hear only some others. `send(to=...)` follows a
# route that is found when needed; a message without `to` is flooded. Best effort. Its nodes also
# relay for those of `dsr-walk` and `dsr-walk-symmetric`.
layers:
  - flood
  - dsr
  - udp: {overhear: true}
