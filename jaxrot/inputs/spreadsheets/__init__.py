"""Numbers from the CSV and TSV files that users write."""
