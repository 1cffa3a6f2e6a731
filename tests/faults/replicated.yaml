# The shipped stack, but for `expect`: these tests begin with one node, and many have only two.
layers:
  - rpc
  - state-transfer
  - primary: {expect: 1}
  - uniform
  - total
  - loopback
  - group
  - tcp: {timeout: 8s, patience: 4s}
