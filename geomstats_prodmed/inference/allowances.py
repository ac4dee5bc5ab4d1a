"""The allowances for small samples, whose values come from simulations and not from theory.

Each widens a statement that would otherwise hold too seldom. `benchmarks/allowances.py` measures
that statement with and without it, and `docs/coverage.md` has the results. They are read from this
module at each use, so that the benchmark can switch them off.
"""

#: Wald's interval takes the number of rows that the Jacobian rests on for its degrees of freedom,
#: if that number is below this.
FEW_JACOBIAN_ROWS = 30

#: A radius takes an axis's longer margin if that is this many times the shorter. On 40 rows, that
#: happens to few normal samples, and to most that have a second clump.
LOPSIDED_MARGINS = 1.5

#: The radius of a single column is its longer margin if this share of the weight lies on one value.
#: The estimate then moves in whole steps, so that its error can be all on one side.
COARSE_COLUMN = 0.15

#: The interval of a spread on a line allows for a skewness of so many standard errors, even if the
#: rows show none. An error of the centre moves the distances of skewed rows.
HIDDEN_SKEWNESS = 1.0

#: On a line, `compare` ramps the signs of the rows nearest to the pooled median if a group has
#: fewer rows than this. Sums of plain signs move in steps twice as long as their flipped copies do.
RAMPED_GROUP_ROWS = 200

#: A series' memory is this multiple of what its neighbours' correlation implies. Bounded scores
#: lose much of their correlation in the first step, and little after it.
UNDERSTATED_MEMORY = 1.8
