"""A PageIO whose reader can move on to what a writer has committed since."""

from __future__ import annotations

from abc import abstractmethod

from fusefs.storage.pages.page_io import PageIO


class PublishedPageIO(PageIO):
    """One of the states that a writer elsewhere publishes. Those made from it need no closing."""

    @abstractmethod
    def later(self) -> PublishedPageIO | None:
        """The newest state, if that is another. A thread may ask while this one is read."""

    @abstractmethod
    def twin(self) -> PublishedPageIO:
        """The same state, for another thread to read."""

    def retire(self) -> None:
        """It stays open, but is read no more, so its writer need keep nothing for it."""
        if self._sharing:
            self._sharing.let_go()
