"""The formats that have a signature or a grammar of their own, one to a file."""
