"""The Python interface. Each function does what the command of its name does, and returns its JSON."""

from pimdhma.api import analysing, checking, exporting, running, solving
from pimdhma.api.wording import for_python

analyze = for_python(analysing.analyze)
check = for_python(checking.check)
exact = for_python(solving.exact)
export = for_python(exporting.export)
run = for_python(running.run)

__all__ = ["analyze", "check", "exact", "export", "run"]
