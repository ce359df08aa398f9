"""Users' files and tables, as checked DataFrames."""
