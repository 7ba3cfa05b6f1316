"""Array-level routines: the home of every LAPACK, SuperLU and numba call."""

import numpy as np

# glibc returns freed memory to the system unless it has once freed a larger block, and our many temporaries of a few
# megabytes then page-fault anew each time. That took a third of a projection solve. This block is never touched.
np.empty(30_000_000, np.uint8)
