"""Base stations from a file: a table, OpenCelliD's export or GeoJSON."""
