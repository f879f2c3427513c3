"""Merging a trial with the real folder, and changing that folder all at once or not at all."""
