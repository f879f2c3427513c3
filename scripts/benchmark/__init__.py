"""The code behind scripts/bench. docs/explain/performance.md gives the method."""
