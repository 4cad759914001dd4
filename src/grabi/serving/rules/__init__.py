"""Business rules for lists: which items qualify, how many of a kind, and what to favour."""

from grabi.serving.rules.definition import Rules
from grabi.serving.rules.selection import RuledSelection, Selection

__all__ = ["RuledSelection", "Rules", "Selection"]
