"""Links that disturb each other: what they really cost, and what a network can measure of it."""
