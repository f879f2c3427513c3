"""Reading the command line, and refusing a wrong one in one line."""
