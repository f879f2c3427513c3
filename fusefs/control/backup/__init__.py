"""Bringing one image up to date with another, here or at the far end of ssh."""
