"""The image's side of a trial: a tree that mirrors a host folder, and merging a fork back."""
