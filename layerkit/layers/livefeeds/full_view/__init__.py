"""`full-view`: membership in which every member knows every other, and its filter.

layer          this node's own entry, and what arrives from other members
sequencer      collects joins and departures into batches, and relays batches down their trees
batch_log      which batches have been applied, and the recent ones themselves
anti_entropy   compares that log with other members', and probes members that were lost
packing        snapshots and batches, with filters named by digest where the receiver has them
meter          measures what all that costs, for the dimensioner
wire           the messages
"""
