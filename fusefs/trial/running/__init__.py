"""Running the user's command in a trial."""
