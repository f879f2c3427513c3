"""Lazy trees, which rest on a folder of the host and store only what was touched.

Such a tree has a base: a second tree, which holds the same files under the same numbers, as the
host had them when they were touched. A name that is in neither is the host's, and one in the base
alone is deleted. So the two are an ordinary pair of small trees to diff and to the merge.

hosts        the folders that this process has been given
sightings    the host's files that have a number here, stored or not
link_search  finding the other names of a file of the host
storing      bringing a file's stat, or its data, into both trees
overlay      the tree as programs see it
"""
