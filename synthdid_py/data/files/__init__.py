"""Open data files as people save them: decode, find the table, then give each column a type."""
