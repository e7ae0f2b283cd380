"""One module for each model format, and adapters from other libraries."""
