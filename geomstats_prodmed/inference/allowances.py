"""The allowances for small samples, whose values come from simulations and not from theory.

Each widens a statement that would otherwise hold too seldom. `benchmarks/allowances.py` measures
that statement with and without it, and `docs/coverage.md` has the results. They are read from this
module at each use, so that the benchmark can switch them off.
"""

#: If the estimate of the score's Jacobian is dominated by fewer effective rows than this, Wald's
#: interval uses Student's law with that number of rows as its degrees of freedom.
FEW_JACOBIAN_ROWS = 30

#: A factor's confidence radius is built from the score interval along each principal axis. The
#: interval's two margins (distances from the estimate to a limit) are normally averaged. The longer
#: margin is used alone if it is over this many times the shorter. On 40 rows, that happens to few
#: normal samples, and to most samples that have a second mode.
LOPSIDED_MARGINS = 1.5

#: If more than this share of a column's weight lies on one value, its confidence radius is the
#: longer side of its interval, and not the average of the two sides. The estimate then jumps
#: between the tied values, so its error can be all on one side.
COARSE_COLUMN = 0.15

#: In one dimension, the interval for a group's spread assumes a skewness of at least this many of
#: the skewness's standard errors, even if the rows show none. On skewed rows, an error in the
#: group's centre changes the rows' median distance from that centre.
HIDDEN_SKEWNESS = 1.0

#: In one dimension, if a group has fewer rows than this, `compare` shrinks the signs of the rows
#: nearest to the pooled median towards 0, in proportion to their distance. A sum of plain ±1 signs
#: moves in steps twice as long as its randomly flipped copies do, which would make the test too
#: liberal.
RAMPED_GROUP_ROWS = 200

#: A series' memory is the number of its rows that are worth one independent row. For AR(1) with the
#: lag-1 correlation ρ, that is 1 + 2ρ / (1 - ρ). The second term is multiplied by this, because
#: bounded scores lose much of their correlation at the first lag, and little after it.
UNDERSTATED_MEMORY = 1.8
