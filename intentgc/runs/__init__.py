"""What is known of each run: its stages, records and files, and whether readers see it."""
