"""Many jobs in a row, with nobody there."""
