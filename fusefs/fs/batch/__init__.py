"""The changes that wait in memory: what they are, what they cost, and writing them out."""
