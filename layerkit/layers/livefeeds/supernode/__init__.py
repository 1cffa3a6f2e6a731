"""`supernode`: keeps one node for each distinct filter in the view, and the rest below it.

layer         the parameters and handlers; passes publications along the chain of sub nodes
roles         the state machine: searching, sub node, standby or super node
search        how a node finds the super node of its filter
sub_nodes     a super node's sub nodes, in their order of succession
dimensioner   how many more super nodes a budget of upload pays for
wire          the messages
"""
