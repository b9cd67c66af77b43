"""The fault campaign: docs/reference/guarantees.md says what it does and what it shows."""
