"""Instruments as state machines behind their real wire protocols, and the device under test."""
