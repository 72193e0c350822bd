"""What the baselines share: their interface, lists of links, searches and the solver."""
