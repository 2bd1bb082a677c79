"""Files: the table reader, the meaning of each kind of input, and popsim's own storage."""
