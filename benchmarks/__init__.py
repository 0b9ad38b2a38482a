"""Each module measures one thing and returns Markdown. `python -m benchmarks` updates the docs."""
