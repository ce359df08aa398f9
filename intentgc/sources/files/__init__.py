"""Read rows from files: CSV, JSON, Excel, Parquet, ORC and Avro."""
