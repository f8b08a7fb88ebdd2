"""What a table holds, decided by evidence: start with `decision`."""
