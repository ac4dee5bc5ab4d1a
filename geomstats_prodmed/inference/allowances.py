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

#: If more than this share of a column's row weight ties on one value, the estimate jumps between
#: tied values, and its error can be all on one side. The column's confidence radius is then the
#: distance to the farther of its two confidence limits, and not the average of both distances.
COARSE_COLUMN = 0.15

#: A group's spread is its rows' median distance from its centre. On skewed rows, an error in the
#: centre changes the spread, so the spread's interval must be wider. In one dimension that interval
#: assumes that the skewness is at least this many times its own standard error, even if the rows
#: show none.
HIDDEN_SKEWNESS = 1.0

#: In one dimension, `compare` scores each row by its sign ±1 about the pooled median. The observed
#: sum of such signs moves in steps twice as long as its null draws (random sign flips) do, which
#: makes the test too liberal. So if a group has fewer rows than this, each row near that median
#: gets a smaller score, in proportion to its distance.
RAMPED_GROUP_ROWS = 200

#: A series' memory is the number of its rows that are worth one independent row. It is estimated as
#: for AR(1), by 1 + 2ρ / (1 - ρ) for the scores' lag-1 correlation ρ, but with the second term
#: multiplied by this. The plain formula gives too little, because the correlation of bounded scores
#: drops sharply at lag 1 and only slowly at later lags.
UNDERSTATED_MEMORY = 1.8
