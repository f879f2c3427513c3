"""Which replies wait for a commit."""


class Syncing:
    __slots__ = ("is_always", "is_owed")

    def __init__(self, is_always: bool) -> None:
        self.is_always = is_always
        """As with -o sync, which the kernel follows for plain writes and leaves to us otherwise."""
        self.is_owed = False
        """A call sets it if its reply must wait until every change so far is durable."""
