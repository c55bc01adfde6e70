"""Making the policies of a comparison, scoring them, and picking the one to recommend."""
