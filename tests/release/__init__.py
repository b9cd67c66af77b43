"""What releases have promised. docs/architecture.md has the rule."""
