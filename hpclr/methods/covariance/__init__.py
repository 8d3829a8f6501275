"""The variance and the leading modes of a covariance that is not of low rank."""
