"""One self-contained web page, from the `Contents` that a result gathers."""
