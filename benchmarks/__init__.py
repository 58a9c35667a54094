"""Simulation studies, speed benchmarks, and the manual's report of both."""
