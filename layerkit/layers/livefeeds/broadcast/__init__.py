"""`filtered-broadcast`: carries each publication down a tree of the members that want it.

`layer` builds the trees and delivers. `filter_history` keeps a publication that arrives late, as
through repair, from reaching an application that subscribed only after it was published.
"""
