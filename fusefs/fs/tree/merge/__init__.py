"""The one three-way merge. `merge` makes a Plan and writes nothing, and `apply` carries one out.

sides     which file of the base each file of a side is
outcome   the merged tree, as its differences from ours
files     one file that either side changed
lines     one text that both sides changed
units     databases and repositories, whose files make sense only together
git       one repository in which both sides worked
shape     that the outcome is a tree: no orphan, no cycle, one file to a name
"""

from fusefs.fs.tree.merge.applying import apply
from fusefs.fs.tree.merge.plan import Conflict, FileChange, Plan, Rules, Side
from fusefs.fs.tree.merge.planning import merge
from fusefs.fs.tree.merge.unsettled import unsettled

__all__ = ["Conflict", "FileChange", "Plan", "Rules", "Side", "apply", "merge", "unsettled"]
