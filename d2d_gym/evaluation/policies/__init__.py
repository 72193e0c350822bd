"""From what a user names as a policy to something that acts, inside the wrappers that it was trained with."""
