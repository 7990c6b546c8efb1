"""What the first pass of an offline sort remembers, so that the second can label with the final units."""
