"""Bench and job files."""
