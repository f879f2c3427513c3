"""What the kernel holds of us, and having it dropped. `Nodes` keeps the account."""
