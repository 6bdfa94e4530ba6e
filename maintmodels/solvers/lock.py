"""One thread at a time may use Pyomo's machinery or a solver.

Ipopt's MUMPS keeps global state. So does Pyomo, in its pause of the garbage collector, its capture
of logs and output, and its temporary files.
"""

from threading import RLock

LOCK = RLock()
