"""The one account of space, and the ways of getting space back."""
