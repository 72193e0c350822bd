"""Base stations from a file: a table, OpenCelliD's export or GeoJSON.

`load.load_sites` checks its keywords with `options`, and `rows` reads every row of the file into one array. `choice`
keeps the rows of the wanted operator, radio and place and projects them to metres. `masts` merges those of one mast.
"""
