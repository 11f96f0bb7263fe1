"""Runs one installation at a time. There is none before a plant file exists, and a new one after that has changed."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from threading import Lock

from messages import Message
from service.plant.loading import Plant
from service.running.installation import Installation
from service.storage.folder import DataFolder
from service.storage.plant_files import keep_plant


class Host:
    def __init__(
        self, folder: DataFolder, plant_path: Path, install: Callable[[Plant], Installation], site: Installation | None
    ) -> None:
        self.folder, self.plant_path, self.site = folder, plant_path, site
        self._install, self._threads, self._lock = install, ExitStack(), Lock()
        self._is_running = False
        if site:
            keep_plant(folder.database, site.plant, Message("an edit of the file"))

    @classmethod
    def of(cls, site: Installation, plant_path: Path) -> "Host":
        """For an installation without live sources or alert targets."""
        return cls(site.folder, plant_path, lambda plant: Installation(plant, site.folder.path), site)

    @contextmanager
    def running(self) -> Iterator[None]:
        self._switch(self.site, True)
        try:
            yield
        finally:
            self._switch(self.site, False)

    def change_plant(self, plant: Plant, by: str) -> None:
        keep_plant(self.folder.database, plant, by)
        self._switch(self._install(plant), None)

    def _switch(self, site: Installation | None, running: bool | None) -> None:
        with self._lock:
            self._threads.close()
            self.site, self._is_running = site, self._is_running if running is None else running
            if site and self._is_running:
                self._threads.enter_context(site.running())
