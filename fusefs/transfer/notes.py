"""The warnings of an import or an export."""


class Notes:
    """What was left out or went amiss without stopping the work. Only the first few are kept."""

    _LIMIT = 20

    def __init__(self) -> None:
        self.kept: list[tuple[bytes, str]] = []
        self.count = 0
        self._overall: list[bytes] = []

    def add(self, path: bytes, message: str) -> None:
        self.count += 1
        if len(self.kept) < self._LIMIT:
            self.kept.append((path, message))

    def add_overall(self, message: str) -> None:
        """One that is about no single path. It is always kept."""
        self._overall.append(message.encode())

    def lines(self) -> list[bytes]:
        more = self.count - len(self.kept)
        lines = [(path or b".") + b": " + message.encode() for path, message in self.kept]
        return lines + ([b"and %d more warnings" % more] if more else []) + self._overall
