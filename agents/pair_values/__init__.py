"""The algorithm `pairs`: learnt values of (member, head) pairs, for networks whose links disturb each other."""
