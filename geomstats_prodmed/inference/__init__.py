"""Standard errors, intervals, regions and bands for fitted estimators."""
