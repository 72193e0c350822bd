"""Radio maps: each site's gain on a grid, from arrays, from a file or from Sionna RT."""

from d2d_gym.io.maps.radio_map import RadioMap

__all__ = ["RadioMap"]
