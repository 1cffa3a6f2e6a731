"""A job queue, periodic tasks and leases, as one state machine.

Every worker applies the same commands in the same order. So `apply` may depend only on the state
and the message: it reads the time from `message.time`, never from its own clock.
"""

from layerkit import Rejected


class Board:
    def __init__(self):
        #: For each unfinished job: its text, its attempts so far, and when it may next be taken.
        self.jobs = {}
        #: When each periodic task is next due.
        self.due = {}
        #: For each lease: its holder, its end and its fence.
        self.leases = {}

    def apply(self, message):
        name, *arguments = message.payload
        if name not in ("add", "take", "finish", "tick", "lease"):
            raise Rejected(f"there is no command {name}")
        return getattr(self, name)(message.time, *arguments)

    def snapshot(self):
        return [self.jobs, self.due, self.leases]

    def restore(self, snapshot):
        self.jobs, self.due, self.leases = snapshot

    def add(self, now, job, text):
        self.jobs.setdefault(job, {"text": text, "attempts": 0, "free_at": now})

    def take(self, now, seconds):
        """The oldest free job. It is free again after `seconds`, in case its worker dies."""
        for job, entry in self.jobs.items():
            if entry["free_at"] <= now:
                entry.update(attempts=entry["attempts"] + 1, free_at=now + seconds)
                return [job, entry["text"], entry["attempts"]]
        return None

    def finish(self, now, job):
        self.jobs.pop(job, None)

    def tick(self, now, task, period):
        """True for one caller in each period."""
        if now < self.due.get(task, now):
            return False
        self.due[task] = now + period
        return True

    def lease(self, now, name, holder, seconds):
        """Take or renew a lease, and return its fence, which rises with each new holder."""
        owner, until, fence = self.leases.get(name, (None, now, 0))
        if owner != holder and now < until:
            raise Rejected(f"{owner} has the lease")
        self.leases[name] = [holder, now + seconds, fence + (owner != holder)]
        return self.leases[name][2]
