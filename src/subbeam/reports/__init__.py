"""The report types, and tracks across dwells."""
