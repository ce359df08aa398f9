"""The rules that decide which retrieved items enter a list, and in what order."""
