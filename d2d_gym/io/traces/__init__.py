"""Mobility traces: reading them, and moving the users of an episode by them.

`load.load_trace` checks its keywords with `options`, and `folders` lists the files if there are several. `formats`
picks each file's reader: `sumo`, `ns2`, `ns3`, `bonnmotion`, `gps`, or `delimited` for tables, whose columns are
identified by `columns` and `headerless`. The reader fills a `samples.Samples`, which sorts the rows, converts them
to metres with `mapping` and builds a `trace.Trace`. `mobility` takes each episode's paths from that.
`given` holds a trace back until the sites are known, and `folding` crops it under wrap-around.

The readers share `times` (dates and clock times) and `xmlfile`. `activity` reads when ns-2 nodes start and stop.
"""

from d2d_gym.io.traces.load import load_trace
from d2d_gym.io.traces.mobility import TraceMobility
from d2d_gym.io.traces.trace import Trace

__all__ = ["Trace", "TraceMobility", "load_trace"]
