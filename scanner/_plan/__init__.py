"""Where the probe goes, and by which way. All of it is data, checked before anything moves."""
