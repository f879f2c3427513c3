"""The image's side of a trial: a tree that mirrors a host folder, and merging into that folder.

path_tree  a tree read by paths, as the host is
update     making some paths of a tree equal to the folder's, or to another tree's
changes    the paths that a trial touched, and its renames
units      the paths that belong together
workspace  trees that last for one request
sides      the folder and the trial, as the two sides of the one merge
actions    what makes the folder equal to the merged tree
areas      a guarded trial's tree, split into the folder and what lies outside
summary    a trial's changes in few lines
"""
