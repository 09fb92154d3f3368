"""Benchmarks. Each public module or package here is one `flexdepot-sim bench` command."""
