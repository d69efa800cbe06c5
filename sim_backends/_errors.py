"""The one error that the simulator raises."""


class SimulationError(Exception):
    """The bench cannot be built or served as asked. The message names the cause and the remedy."""
