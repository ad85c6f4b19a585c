"""The Python interface. Each function does what the command of its name does, and returns its JSON."""

from pimdhma.api import analysing, checking, comparing, exporting, running, solving, tabulating
from pimdhma.api.wording import for_python

analyze = for_python(analysing.analyze)
check = for_python(checking.check)
compare = for_python(comparing.compare)
exact = for_python(solving.exact)
export = for_python(exporting.export)
run = for_python(running.run)
table = for_python(tabulating.table)

__all__ = ["analyze", "check", "compare", "exact", "export", "run", "table"]
