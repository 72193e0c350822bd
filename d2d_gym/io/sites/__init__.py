"""Base stations from a file: a table, OpenCelliD's export or GeoJSON.

`load.load_sites` checks its keywords with `options`, and `rows` reads every row of the file into one array, with
the columns that `headings` recognises. `choice` keeps the rows of the wanted operator, radio, carrier (`carriers`) and
place, and projects them to metres. `masts` merges those of one mast, and `unread` finds what told them apart.
"""
