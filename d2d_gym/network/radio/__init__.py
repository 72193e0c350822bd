"""Radio channels: path loss, line of sight, shadowing and antennas, and the rate that a link reaches."""
