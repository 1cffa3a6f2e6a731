# One producer's stream, in order, to many consumers who relay it to each other. Choose it for
# feeds, files and sensors. Opened without `join` it creates the channel and is its producer. What
# a consumer misses as the tree changes is fetched again, and it may disconnect and move.
layers:
  - mobility
  - stream
  - discovery
  - tree
  - filters
  - tcp
