"""A made-up town for the tests of radio maps: blocks between straight streets, under three masts."""

import numpy as np

from d2d_gym import RadioMap, Site

SITES = (Site(420, 130, serves=False), Site(100, 50), Site(300, 250, height_m=30))


def gain_db(x_m, y_m):
    """(sites, ...) a law that tells east from north."""
    return np.array(
        [
            -70 - 0.11 * abs(x_m - site.x_m) - 0.07 * abs(y_m - site.y_m) - 30 * (not site.serves)
            for site in SITES
        ]
    )


def built_on(x_m, y_m):
    """Blocks of 80 m by 60 m, with streets of 20 m to their west and south."""
    return (x_m % 100 >= 20) & (y_m % 80 >= 20)


def arrays(cell_m=5.0):
    """500 m by 320 m."""
    x_m, y_m = np.arange(cell_m / 2, 500, cell_m), np.arange(cell_m / 2, 320, cell_m)
    x, y = np.meshgrid(x_m, y_m)
    return {"gain_db": gain_db(x, y), "x_m": x_m, "y_m": y_m, "sites": SITES, "buildings": built_on(x, y)}


def town(cell_m=5.0, **changes):
    return RadioMap(**arrays(cell_m) | changes)
