"""Speed, memory and tightness, beside peers. Run `python -m benchmarks`."""
