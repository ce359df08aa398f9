"""IntentGC."""
