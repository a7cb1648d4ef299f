"""The illness-death model: three hazards, with or without a shared frailty."""
