"""Reading and writing files: text, tables, sites, traces and scenarios."""
