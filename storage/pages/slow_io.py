"""A PageIO whose reads are slow, and whose caller need not wait for them."""


class WouldWait(BaseException):
    """A read needs fetches that are under way. It is no failure, so no handler of those takes it.

    Only a caller that has asked for it gets it, and only around work that changes nothing.
    """
