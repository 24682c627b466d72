"""Recordings and studies over local cores or a Dask cluster."""
