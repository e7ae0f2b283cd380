"""Running averages, and their error bars."""
