"""Chemistry: from a sequence and its measured restraints to an instance, and back to a report."""
