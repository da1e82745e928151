"""A file for each way in which a capture may differ from what it states. Each has one ``HYPOTHESIS``."""
