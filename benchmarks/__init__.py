"""Speed benchmarks and simulation studies. Run each as `python -m benchmarks.<name>`."""
