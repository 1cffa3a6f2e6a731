"""What nodes and channels do for an application, short of waiting.

`node` opens channels, and `channel` checks what the application asks of one. The rest are the parts
of the `app` session, which stands on top of every stack:

    sending     outbox, backlog, calls, accounts
    receiving   intake, inbox, listeners, callbacks
    both        joining, subscriptions

Nothing here waits or does I/O, and nothing here knows any particular layer.
"""
