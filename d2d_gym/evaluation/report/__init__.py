"""From episodes to statistics, tables and figures."""
