"""Turns a tree that loses messages whenever it changes into an ordered, repaired stream.

    parents --> ReorderBuffer --> MessageBuffer --> ChildSenders --> children
                                    ^       |
                     the producer --+       +--> the application

`StreamState` connects these parts for one channel, and reports progress towards the root. `layer`
hands it the events. `runs` lets a burst of messages take each of those steps together.
`star` stands in for the tree in a stack that has none.
"""
