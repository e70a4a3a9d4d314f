"""Pictures of fields and devices."""
