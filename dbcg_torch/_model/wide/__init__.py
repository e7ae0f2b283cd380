"""Factors too wide for a table, and the chains of small tables that stand for each."""
