"""Pictures of a network: what they show, how they are drawn, and the window."""
