"""Reading the user's real folder, and what lies around it."""
