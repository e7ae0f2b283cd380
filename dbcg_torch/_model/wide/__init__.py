"""Factors too wide for a table, and their decomposition into chains of small ones."""
