"""The sizes and limits that all of the solver shares. Sizes are relative.

A rule takes its number from here if it means the same thing. A number that is particular to one
rule stands beside that rule, with its source.
"""

import math
import sys

# The spacing of float64 at 1.
EPSILON = sys.float_info.epsilon
# The rounding error of a sum of some hundred terms, which grows as the root of their count.
ROUNDING = 20 * EPSILON
# What rounding can amount to after a few thousand operations, or one derivative.
NEGLIGIBLE = 1e-12
# Half the digits. The square of a smaller number is lost beside 1.
HALF_DIGITS = math.sqrt(EPSILON)
# The accuracy of a guess, from which Newton's method needs three more steps.
ROUGH = 1e-3
# A mesh with a larger error may not yet show all that the solution does.
UNRESOLVED = 1e-4
# The accuracy that an estimate or a stage on the way needs.
TWO_DIGITS = 1e-2
# A larger error leaves no digit.
NO_DIGIT = 0.1
# The square of a smaller number, times a weight, would underflow.
TINY = 1e-140

# An estimate from a finer mesh is doubled, which bounds the error if that mesh halves it.
SAFETY = 2.0
# An aim lies one digit beyond what is needed.
MARGIN = 10
# One estimate is clearly above another at this ratio, since either may be off five times.
CLEARLY = 30
# Points see more than a mesh's own if they are this many times as close.
CLOSER = 1.5
# The golden section, which is the share that is hardest to approximate by a simple fraction.
# A sample at this share of an interval is unlikely to meet anything special.
GENERIC = (3 - math.sqrt(5)) / 2

# Halving an interval this often leaves one float.
MOST_HALVINGS = sys.float_info.mant_dig
# An iteration that halves its error in each step has reached rounding after this many.
MOST_STEPS = 60
# A search gives up after this many tries in a row that gain nothing.
PATIENCE = 4
# A solve on more cells than this would not fit in the default budget.
MOST_CELLS = 20_000
# The samples on a line. A call on this many points costs little more than one on a single point.
SAMPLES = 1000
# A residual runs on this many points at a time, so that its temporaries stay in the cache.
POINTS_AT_ONCE = 2**15
# The most places on a line that a search follows. More are no isolated features.
MOST_PLACES = 2 * SAMPLES
# The most points at which one task may run a user's function, which take a second or so.
MOST_EVALUATIONS = 4e6


def is_loose(tol: float) -> bool:
    """Whether so few digits are wanted that a second try costs less than a wide margin."""
    return bool(tol > UNRESOLVED / 2)
