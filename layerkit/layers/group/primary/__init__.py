"""One primary view at a time, and one history through all of them: the layer `primary`.

**Voting** is dynamic, after Yeger Lotem, Keidar and Dolev (1997). In each view the members exchange
`Report`s, and all come to the same `Decision`. The view may be primary if it has a majority of the
last primary's voters, and of every *attempt* since that may have succeeded somewhere. Each voter
records its attempt before it says so, and the primary is formed once all voters have.

**The history.** Over `total` and `uniform`, a primary's messages form one log, of which each member
has a prefix. When a view ends, a member may hold a *tail* that it does not know to be safe, and
that another may have delivered. It keeps that, through any views that are not primary. The next
primary takes the log of the latest attempt, and the longest of those, as in Viewstamped
Replication. Any delivered message is in it, because the majority that held the message and the
majority that votes have a member in common. The tail is delivered just before the new view. Senders
then send again whatever is not in the log.

**Members that lack the state** have no vote. If the others suffice, the primary forms without them,
and a second round adds them once they have restored it. Otherwise they get the state first. If a
donor or a `restore` fails, the member asks for a new view, which names another donor (`donors`).

    view -> REPORTING -> OUTSIDE
                |   `--> FETCHING ----+--> RETRYING    it lacks the state; the transfer failed
                |           v         |
                |        RESTORING ---'
                |           |--------------.
                |           v              |
                |   `--> SUPPLYING         |           too few have it: wait for the others
                v           |              |
            ATTEMPTING <----'              |
                v                          |
             SERVING <---------------------'           the primary formed without it

**A group's life.** Its first primary gives it an `Origin`, which survives every reset, and by which
two groups that began apart are told from each other (`strangers`). It also fixes an offset, read
from the clock, that is added to the epochs that the application sees.
"""
