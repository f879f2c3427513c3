"""Removing paths from every tree, and their bytes from the image.

`survey` says what will go and what is out of reach, `removal` swaps all the trees at once, and
`wiping` erases what they held. `doomed` tells the first two what goes from each tree.
"""
