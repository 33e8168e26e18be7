"""The distribution of the hawk statistic: toys, exact results, the toy store, workers."""
