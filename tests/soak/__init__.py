"""The soak: docs/guarantees.md says what it does and what it shows."""
