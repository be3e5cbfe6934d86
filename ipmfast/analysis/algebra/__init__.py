"""A system as matrices: their entries, their eigenvalues and their pattern of zeros."""
