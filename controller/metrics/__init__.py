"""Prometheus metrics."""

from controller.metrics.metrics import Metrics

__all__ = ["Metrics"]
