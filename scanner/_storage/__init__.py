"""Scans and results on disk."""
