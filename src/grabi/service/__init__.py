"""`grabi serve`: lists over HTTP. It needs the extra `[serve]`, and never imports torch."""
