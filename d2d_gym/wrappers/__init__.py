"""The environments as other libraries want to see them."""
