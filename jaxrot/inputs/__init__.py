"""What users type or save: checks of arguments, numbers as text, and tables in files."""
