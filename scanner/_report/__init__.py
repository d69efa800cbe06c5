"""Reports as one HTML file. See docs/reports.md."""

from scanner._report.write import report

__all__ = ["report"]
