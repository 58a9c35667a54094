"""One family on one sample: rows sorted into clusters, columns chosen and scaled."""
