"""What a call runs on: the clock, ranks, devices, random streams and the cache of plans."""
