"""The soak: docs/internals/campaign.md says what it does and what it shows."""
