"""What happened, and what did it cost and save? Records in, results out."""

from controller.history.costs import METHOD, Costs, PeakLine
from controller.history.departures import Departure, VehicleTotal
from controller.history.spans import Kind, Span
from controller.history.summary import History, history_of
from controller.history.tables import TableName, table_of

__all__ = [
    "METHOD",
    "Costs",
    "Departure",
    "History",
    "Kind",
    "PeakLine",
    "Span",
    "TableName",
    "VehicleTotal",
    "history_of",
    "table_of",
]
