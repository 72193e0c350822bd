"""File traffic, 3GPP's FTP model 3: arrivals, queues, and how the cells serve them."""
