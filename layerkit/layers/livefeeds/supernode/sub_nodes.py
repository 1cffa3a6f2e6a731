"""A super node's sub nodes, in their order of succession."""

from collections.abc import Iterable


class SubNodes:
    """`order` has the `k - 1` standbys first, and then the others, oldest or newest first. A
    standby stays one for as long as it is there, since replacing it would change the view."""

    def __init__(self, k: int, *, last_in: bool) -> None:
        self._k, self._last_in = k, last_in
        #: In the order of their joining.
        self._subs: dict[str, None] = {}
        self.standbys: list[str] = []
        self.order: list[str] = []

    def change(self, added: Iterable[str] = (), removed: Iterable[str] = ()) -> None:
        for name in removed:
            self._subs.pop(name, None)
        self._subs.update(dict.fromkeys(added))
        standbys = [each for each in self.standbys if each in self._subs]
        others = [each for each in self._subs if each not in standbys]
        self.order = standbys + (others[::-1] if self._last_in else others)
        self.standbys = self.order[: self._k - 1]

    def replace(self, order: list[str]) -> None:
        """Replace the sub nodes with these, in this order of succession."""
        self._subs, self.standbys = {}, []
        self.change(order[::-1] if self._last_in else order)
