"""The fault campaign: docs/guarantees.md says what it does and what it shows."""
