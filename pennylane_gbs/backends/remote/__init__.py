"""`Remote` and all that serves it alone. Start at `backend.py`."""
