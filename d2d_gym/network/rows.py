"""Names for the rows of the state arrays.

The state is a few wide arrays because each argument of a compiled call costs time.
`user[PHI_DL, i]` is φ^d of user i; `cell[PRBS, k]` is the capacity of cell k. New rows go at the end, so that
the pickles of earlier releases stay readable.
"""

# user: (USER_ROWS, users)
X, Y = 0, 1  # metres; NaN while absent
VX, VY = 2, 3  # m/s over the last step
PRESENT = 4
CLASS_DL, CLASS_UL = 5, 6  # bit/s of the user's traffic class
RATE_DL, RATE_UL = 7, 8  # bit/s offered now: 0 while absent
SERVING = 9  # cell index; -1 while absent
SINR_DL, SINR_UL = 10, 11  # linear
PHI_DL, PHI_UL = 12, 13  # PRBs per bit/s
COVERED_DL, COVERED_UL = 14, 15  # 0 in outage
PHI_DL_TREND = 16  # relative change since the last step
UL_POWER = 17  # watts per PRB towards the cell
DIRECT_POWER = 18  # watts the user would draw now without clustering
ROLE = 19  # in the last step
ENERGY, DIRECT_ENERGY = 20, 21  # joules since the episode began: E and Ẽ
POTENTIAL = 22  # the user's part of the reward's Φ
GAIN = 23  # of the serving link, linear
LAST_HEAD = 24  # 1 + the user's head in the last step; 0 if it was no member
DIRECT_SERVED_DL, DIRECT_SERVED_UL = 25, 26  # bit/s that it would be served now without clustering
USER_ROWS = 27

# cell: (CELL_ROWS, cells)
TIER = 0
PRBS = 1  # each way
DIRECT_DL, DIRECT_UL = 2, 3  # PRBs needed without clustering
DIRECT_COVERED_DL = 4  # downlink bit/s offered over links that are not in outage
LAST_DL, LAST_UL = 5, 6  # PRBs needed in the last step
LAST_DIRECT_DL, LAST_DIRECT_UL = 7, 8  # the same without clustering
LAST_SIGNALLING = 9  # PRBs for the links that were new in the last step
DIRECT_ERROR = 10  # in cell 0 only: the error that the fixed point without clusters was left with
LAST_COVERED_DL = 11  # as DIRECT_COVERED_DL, under the last step's clusters
DIRECT_USED_DL, DIRECT_USED_UL = 12, 13  # PRBs used without clustering
CELL_ROWS = 14

# load: (LOAD_ROWS, cells), the rows DIRECT_DL, DIRECT_UL and DIRECT_COVERED_DL, with clusters
LOAD_DL, LOAD_UL, LOAD_COVERED_DL = range(3)
LOAD_ROWS = 3

# values of ROLE and TIER, and the third kind of link
DIRECT, HEAD, MEMBER = range(3)
MACRO, SMALL, D2D = range(3)
