"""Rules for integrating over a triangle: barycentric nodes, (Q, 3), and weights that add up to 1."""

import numpy as np

from recon._types import Real

Rule = tuple[Real, Real]


def _orbit(near: float) -> Real:
    return near + (1 - 3 * near) * np.eye(3)


_ROOT = np.sqrt(15)
DEGREE_2: Rule = (_orbit(1 / 6), np.full(3, 1 / 3))
DEGREE_5: Rule = (
    np.vstack([np.full(3, 1 / 3), _orbit((6 - _ROOT) / 21), _orbit((6 + _ROOT) / 21)]),
    np.repeat([9 / 40, (155 - _ROOT) / 1200, (155 + _ROOT) / 1200], [1, 3, 3]),
)


def quartered(rule: Rule) -> Rule:
    """The rule applied to each of the four triangles between the corners and the middles of the sides."""
    corner = np.eye(3)
    parts = [*((corner + one) / 2 for one in corner), (1 - corner) / 2]
    return np.vstack([rule[0] @ part for part in parts]), np.tile(rule[1], 4) / 4
