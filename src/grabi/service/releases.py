"""The model, rules and titles that are being served, and how newer ones take their place."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from grabi.api import load
from grabi.base.errors import GrabiError, require
from grabi.base.notices import logger, quietly
from grabi.comm import ALONE
from grabi.config.jobs import Serve
from grabi.model import Model
from grabi.serving.rules import Rules
from grabi.serving.titles import Titles
from grabi.storage.manifest import MANIFEST
from grabi.storage.ownership import REPORT, SUMMARY


@dataclass(frozen=True)
class Release:
    """All that a request needs. It is replaced whole, so a request never sees a mixture."""

    name: str
    model: Model
    rules: Rules | None
    titles: Titles

    def warmed(self) -> "Release":
        """Ask each kind of question once, which also finds any damage, so that no user waits."""
        model, items = self.model, self.model._trained.items.directory
        user, item = model._trained.users.directory.ids[0].as_py(), items.ids[0].as_py()
        self.titles.require_some_of(items)
        with quietly():
            for one in (user, f"{user} is not known"):
                self.titles.joined(model.recommend(one, deny=[item], rules=self.rules))
            model.recommend(history=[item], rules=self.rules)
            model.recommend(user, add=[item], rules=self.rules)
            model.similar(item, rules=self.rules)
        return self


class Releases:
    """Keeps the `current` release. A change that cannot be loaded leaves it as it is."""

    current: Release

    def __init__(self, job: Serve) -> None:
        self.job, self.folder = job, Path(str(job.models))
        require(self.folder.is_dir(), f"models={self.folder} is not a folder on this machine.")
        self.failures = 0
        #: The files of each thing when it was last tried, so that nothing is tried twice.
        self._tried: dict[Any, Any] = {}
        self._serving: Path | None = None
        self._rule_files = [job.rules]
        self._has_changed("titles", [job.titles])
        rules, titles = self._read_rules(), Titles(job, ALONE)
        self._take_newest(lambda name, model: Release(name, model, rules, titles))
        require(self._serving, f"models={self.folder} holds no model that can be served.")

    def refresh(self) -> None:
        if self._has_changed("rules", self._rule_files):
            self._try("the rules", lambda: replace(self.current, rules=self._read_rules()))
        if self._has_changed("titles", [self.job.titles]):
            self._try("the titles", lambda: replace(self.current, titles=Titles(self.job, ALONE)))
        self._take_newest(lambda name, model: replace(self.current, name=name, model=model))

    def _take_newest(self, release_of: Callable[[str, Model], Release]) -> None:
        threads = 1 if isinstance(self.job.threads, str) else self.job.threads
        folders = _newest_first(self.folder)
        for folder in folders:
            if self._has_changed(folder, [folder]) and self._try(
                str(folder),
                lambda: release_of(folder.resolve().name, load(folder, threads)),  # noqa: B023
            ):
                self._tried.pop(self._serving if self._serving != folder else None, None)
                self._serving = folder
            if folder == self._serving:
                break
        self._tried = {k: v for k, v in self._tried.items() if isinstance(k, str) or k in folders}

    def _try(self, what: str, make: Callable[[], Release]) -> bool:
        try:
            self.current = make().warmed()
        except Exception as error:  # nothing that a file holds may stop the service
            self.failures += 1
            cause = error if isinstance(error, GrabiError) else repr(error)
            logger.warning("Cannot load %s. %s", what, cause)
            return False
        logger.info("Loaded %s.", what)
        return True

    def _read_rules(self) -> Rules | None:
        self._has_changed("rules", self._rule_files)
        if not self.job.rules:
            return None
        path, keys = self.job.rules, Rules.keys_in(self.job.rules)
        self._rule_files = [path, keys.get("items")]
        self._has_changed("rules", self._rule_files)
        return Rules(**keys)

    def _has_changed(self, key: Any, paths: list[Any]) -> bool:
        state = [_state_of(Path(path)) for path in paths if isinstance(path, str | Path)]
        changed, self._tried[key] = self._tried.get(key) != state, state
        return changed


def _state_of(path: Path) -> list[tuple]:
    """What shows that a file or a folder has changed."""
    try:
        files = sorted(path.rglob("[!.]*.*")) if path.is_dir() else [path]
        files = [file for file in files if file.name not in (SUMMARY, REPORT)]  # these come later
        return [(file, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    except OSError:
        return []


def _newest_first(folder: Path) -> list[Path]:
    """Names that differ only in their numbers, such as dates, say which is newest. Else arrival."""
    if (folder / MANIFEST).exists():
        return [folder]
    found = [m.parent for m in folder.glob(f"*/{MANIFEST}") if not m.parent.name.startswith(".")]
    if len({re.sub(r"\d+", "0", one.name) for one in found}) <= 1:
        return sorted(
            found, key=lambda one: [*map(int, re.findall(r"\d+", one.name))], reverse=True
        )
    return sorted(found, key=lambda one: (one / MANIFEST).stat().st_ctime_ns, reverse=True)
