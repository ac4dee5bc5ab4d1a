"""The allowances for small samples, whose values come from simulations and not from theory.

Each widens a statement that would otherwise hold too seldom. `benchmarks/allowances.py` measures
that statement with and without it, and `docs/coverage.md` has the results. They are read from this
module at each use, so that the benchmark can switch them off.
"""

#: If the Jacobian rests on fewer rows than this, Wald's interval takes their number as its degrees
#: of freedom.
FEW_JACOBIAN_ROWS = 30

#: A confidence radius normally averages the two margins along each axis. It takes the longer one if
#: that is this many times the shorter. On 40 rows, that happens to few normal samples, and to most
#: that have a second clump.
LOPSIDED_MARGINS = 1.5

#: The confidence radius of a single column is its longer margin if this share of the weight lies on
#: one value. The estimate then moves in whole steps, so its error can be all on one side.
COARSE_COLUMN = 0.15

#: The interval for a group's spread on a line allows for a skewness of this many standard errors,
#: even if the rows show none. On skewed rows, an error of the centre changes their distances.
HIDDEN_SKEWNESS = 1.0

#: On a line, if a group has fewer rows than this, `compare` gives the rows nearest to the pooled
#: median fractional signs. A sum of plain signs moves in steps twice as long as its randomly
#: flipped copies do, which would make the test too liberal.
RAMPED_GROUP_ROWS = 200

#: A series' memory is taken as this multiple of what the correlation of neighbouring scores
#: implies. Bounded scores lose much of their correlation at the first lag, and little after it.
UNDERSTATED_MEMORY = 1.8
