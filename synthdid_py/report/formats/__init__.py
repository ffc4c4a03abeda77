"""Write a laid-out table, or a whole document, in each format."""
