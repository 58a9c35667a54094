"""Read a Dask DataFrame into parts that hold whole clusters and are coded alike."""
