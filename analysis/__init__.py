"""Everything that reads run folders."""
