"""What the baselines share.

A baseline is a `Policy` (policy.py), whose `assign` turns a `Snapshot` into each user's head. Its `predict`
(predict.py) acts on observations instead, from which observed.py rebuilds the snapshot.

A *pair* is a member and a head in D2D range, and its *gain* is the PRBs that it saves. An *offer* (offers.py) is a
pair whose gain has been corrected for signalling and interference. Policies choose among them greedily (greedy.py),
by local search (local_search.py, search_trials.py) or with an integer program (solver.py).
"""
