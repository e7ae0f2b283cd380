"""Reading and writing files, one module a format, and adapters from other libraries."""
