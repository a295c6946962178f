"""The classes that users hold: thin faces on `Estimates`. And their storage."""
