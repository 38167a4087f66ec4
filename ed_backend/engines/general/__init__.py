"""The engine for any local spaces and any operator: numbered states, and sparse matrices."""
