"""One command per table in the docs: `python -m benchmarks.<name>`."""
