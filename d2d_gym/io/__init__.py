"""Reading and writing files. `sites` and `traces` read those two kinds of data, with the modules beside them.

`textfile` opens and decodes a file. `sheets` turns Parquet, workbooks and GeoJSON (`geojson`) into text (`rowtext`).
`tables` then finds the columns, with `headers` and `numerals`. `coordinates` reads positions and projects them to
metres, and `degrees` guesses whether x and y are degrees. `advice` formats warnings and proposed options.

`resolve` builds a `Scenario` from an id, a file and keywords. `scenario_file` reads that file through `documents`,
and `scenario_places` loads the sites and the trace that it names. `files` writes any file atomically.
"""
