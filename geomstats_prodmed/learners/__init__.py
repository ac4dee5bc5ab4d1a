"""scikit-learn learners that are built on the median: groups, clusters, outliers, recentring."""
