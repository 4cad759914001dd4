"""The options behind every key. This room is light, so that a mistyped key is reported at once."""
