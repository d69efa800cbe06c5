"""Running a plan on a bench."""
