"""Nodes in memory, the transactions that change them, and the journal of those."""
