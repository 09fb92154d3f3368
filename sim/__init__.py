"""Simulated depots, chargers and benchmarks that exercise the real controller."""
