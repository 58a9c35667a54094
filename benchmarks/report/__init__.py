"""The manual's tables and figures. Run `python -m benchmarks.report`."""
