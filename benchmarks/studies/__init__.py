"""Simulation studies. Run each as `python -m benchmarks.studies.<name>`."""
