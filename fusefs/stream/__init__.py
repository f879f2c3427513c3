"""Replication: a snapshot, or its changes since another, as a stream of bytes.

`sender` turns trees into `records`, and `receiver` turns them back. `frames` wraps their bytes for
the journey, outside any daemon. docs/formats/stream.md describes both layers.
"""
