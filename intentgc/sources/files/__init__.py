"""Read rows from CSV, JSON Lines, Excel and Parquet files."""
