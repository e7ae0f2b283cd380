"""What all who anneal share: the loop, paths, schedules, selections and the race."""
