"""The search, the fit and the count."""
